package report

import (
	"fmt"
	"io"
	"strings"

	"github.com/pocedge/pocedge/internal/admin/api"
	"github.com/pocedge/pocedge/internal/host/terminal"
	"github.com/pocedge/pocedge/internal/observe/ladder"
)

const (
	timeLayout = "15:04:05.000 "
	gap        = 42 // between lifelines
)

var (
	places  = map[api.Place]int{api.Access: 0, api.Edge: gap, api.Core: 2 * gap}
	strokes = map[api.Kind]ladder.Stroke{api.SIP: ladder.SIP, api.Floor: ladder.Floor, api.Burst: ladder.Speech}
)

// Ladder draws events as they come.
type Ladder struct {
	Out    io.Writer
	Colour bool
	Full   bool // each SIP message follows its arrow
	begun  bool
}

// Add draws an event. Single media packets are left out.
func (l *Ladder) Add(e api.Event) error {
	if e.Kind == api.Media {
		return nil
	}
	var text strings.Builder
	if !l.begun {
		l.begun = true
		names := fmt.Sprintf("%-*s%-*s%-*s%s", len(timeLayout), "time", gap-1, "access", gap-2, "edge", "core")
		fmt.Fprintln(&text, ladder.Heading.Paint(names, l.Colour))
	}
	fmt.Fprintln(&text, e.Time.Local().Format(timeLayout)+l.formatEvent(e))
	if l.Full && e.Kind == api.SIP {
		fmt.Fprintf(&text, "\n    %s → %s over %s\n", e.Source, e.Destination, terminal.Printable(e.Transport))
		for line := range strings.Lines(strings.TrimRight(string(e.Data), "\r\n")) {
			fmt.Fprintln(&text, "   ", terminal.Printable(strings.ReplaceAll(strings.TrimRight(line, "\r\n"), "\t", " ")))
		}
		fmt.Fprintln(&text)
	}
	_, err := io.WriteString(l.Out, text.String())
	return err
}

func (l *Ladder) formatEvent(e api.Event) string {
	from, to := places[e.From], places[e.To]
	stroke, isArrow := strokes[e.Kind]
	if !isArrow || from == to {
		return ladder.Heading.Paint("· "+terminal.Printable(e.Label), l.Colour)
	}
	line, left, right := ladder.Lifelines(0, gap, 2*gap), min(from, to), max(from, to)
	stroke.Arrow(line, from, to, gap)
	copy(line[left+3:], []rune(" "+shorten(terminal.Printable(e.Label), gap-7)+" "))
	return string(line[:left]) + stroke.Paint(string(line[left:right+1]), l.Colour) + string(line[right+1:])
}

// Call writes what is known of a call, and draws its history.
func (l *Ladder) Call(call api.Ladder) error {
	if err := details(l.Out, call.Call); err != nil {
		return err
	}
	for i, e := range call.Events {
		if i == api.LadderHead && call.Omitted > 0 {
			if err := l.Add(api.NewNote(e.Time, fmt.Sprint(call.Omitted, " events left out"))); err != nil {
				return err
			}
		}
		if err := l.Add(e); err != nil {
			return err
		}
	}
	return nil
}
