package demo

import (
	"fmt"
	"io"
	"strings"
	"time"

	"github.com/pocedge/pocedge/internal/observe/ladder"
)

// column is a lifeline. Those before the edge's are the handsets', in the order of roles.
type column int

const (
	edgeColumn       = column(len(roles))
	controllerColumn = edgeColumn + 1
)

// places are where the lifelines stand, after the time. Labels go in the two wide gaps.
var places = [...]int{4, 10, 16, 53, 84}

const timeWidth = 5

type rowKind uint8

const (
	sipRow rowKind = iota
	floorRow
	speechRow
	headingRow
)

var strokes = [...]ladder.Stroke{sipRow: ladder.SIP, floorRow: ladder.Floor, speechRow: ladder.Speech, headingRow: ladder.Heading}

// row is a message on its way: to or from the edge, or through it.
type row struct {
	at       time.Time
	kind     rowKind
	from, to column
	label    string

	lost       bool // just before it arrived
	primary    bool // belongs to a primary session
	begins     bool // speech with the marker bit
	unanswered bool // a request without its final response
	drawn      bool
}

// diagram draws rows. Of speech it draws only where a stretch of it begins or meets another fate.
type diagram struct {
	out    io.Writer
	colour bool

	start   time.Time
	stamp   string // the time last shown
	scenes  int
	leftOut map[speechAt]bool
}

func (l *diagram) open() {
	l.leftOut = map[speechAt]bool{}
	fmt.Fprintf(l.out, "\n%s   %s   %s\n",
		l.paint(sipRow, "╌╌► SIP request · its final response"), l.paint(floorRow, "──► floor control (TBCP)"), l.paint(speechRow, "══► speech (RTP)"))
}

func (l *diagram) add(r row) {
	if l.start.IsZero() {
		l.start = r.at
	}
	switch r.kind {
	case headingRow:
		l.heading(r.label)
		return
	case speechRow:
		stream := speechAt{r.label, r.from}
		stillLeftOut := l.leftOut[stream] && r.to == edgeColumn
		r.lost = r.lost || r.to == edgeColumn
		if l.leftOut[stream] = r.to == edgeColumn; !r.begins && (!r.lost || stillLeftOut) {
			return
		}
	}
	stamp := fmt.Sprintf("%.2f", r.at.Sub(l.start).Seconds())
	if stamp == l.stamp {
		stamp = ""
	} else {
		l.stamp = stamp
	}
	line, left, right := ladder.Lifelines(places[:]...), places[min(r.from, r.to)], places[max(r.from, r.to)]
	r.drawOn(line)
	fmt.Fprintf(l.out, "%*s%s%s%s\n", timeWidth, stamp, string(line[:left]), l.paint(r.kind, string(line[left:right+1])), string(line[right+1:]))
}

func (l *diagram) heading(title string) {
	l.scenes++
	l.stamp = ""
	names := []rune(strings.Repeat(" ", places[controllerColumn]+6))
	for i, name := range []string{roles[0].name, roles[1].name, roles[2].name, "edge", "controller"} {
		copy(names[places[i]-len(name)/2:], []rune(name))
	}
	fmt.Fprintf(l.out, "\n%s\n%*s%s\n", l.paint(headingRow, fmt.Sprintf("%d. %s.", l.scenes, title)), timeWidth, "time", strings.TrimRight(string(names), " "))
}

func (r row) drawOn(line []rune) {
	head := strokes[r.kind].Arrow(line, places[r.from], places[r.to], places[edgeColumn])
	label := r.label
	switch {
	case r.lost && r.to == edgeColumn:
		line[head], label = '×', label+", left out"
	case r.lost:
		line[head], label = '×', label+", lost"
	}
	if r.primary {
		label += " [primary]"
	}
	gap := edgeColumn - 1
	if min(r.from, r.to) == edgeColumn {
		gap = edgeColumn
	}
	copy(line[places[gap]+3:places[gap+1]-1], []rune(" "+label+" "))
}

func (l *diagram) paint(kind rowKind, text string) string { return strokes[kind].Paint(text, l.colour) }
