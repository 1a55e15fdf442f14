package console

import (
	"cmp"
	"fmt"
	"strings"

	"github.com/pocedge/pocedge/internal/host/terminal"
	"github.com/pocedge/pocedge/internal/lab/handset"
)

// What a VT100 understands.
const (
	clearLine       = "\r\x1b[K"
	wrapOff, wrapOn = "\x1b[?7l", "\x1b[?7h"
	reverse, plain  = "\x1b[7m", "\x1b[m"
)

type phase uint8

const (
	free phase = iota
	calling
	ringing
	inCall
	closed
)

// line is a session as the user sees it.
type line struct {
	session     *handset.Session
	preferences handset.Preferences
	phase       phase
	talker      string // empty while the floor is free
	pressed     string // how the user's own request stands; empty without one
}

func (l *line) follow(e handset.Event) {
	switch e.Kind {
	case handset.Ringing:
		l.phase = ringing
	case handset.Connected:
		l.phase = inCall
	case handset.Failed, handset.Ended:
		l.phase, l.talker, l.pressed = free, "", ""
	case handset.Closed:
		l.phase = closed
	case handset.Granted:
		l.talker, l.pressed = "", "YOU ARE TALKING"
	case handset.Queued:
		l.pressed = e.String()
	case handset.Denied, handset.Spoke:
		l.pressed = ""
	case handset.Taken:
		l.talker = cmp.Or(e.Talker.Name, e.Talker.URI, "somebody")
	case handset.Idle:
		l.talker = ""
	}
}

func (l *line) status() string {
	var parts []string
	switch {
	case l.phase != inCall:
		parts = []string{[...]string{free: "no call", calling: "calling", ringing: "RINGING", closed: "ended"}[l.phase]}
	case l.talker != "" && l.pressed != "":
		parts = []string{l.talker + " is talking", l.pressed}
	case l.talker != "":
		parts = []string{l.talker + " is talking"}
	default:
		parts = []string{cmp.Or(l.pressed, "floor free")}
	}
	if l.preferences.Primary {
		parts = append(parts, "primary")
	}
	if l.preferences.Locked {
		parts = append(parts, "locked")
	}
	return strings.Join(parts, ", ")
}

// drawStatus rewrites the last line. With wrapping off, a long one cannot push itself upward.
func (c *console) drawStatus() {
	if c.dialled != nil {
		fmt.Fprint(c.screen, clearLine, wrapOff, "call (bob · bob,carol · #chat): ", *c.dialled, wrapOn)
		return
	}
	var status strings.Builder
	for i, l := range c.lines {
		text := " " + terminal.Printable(l.status()) + " "
		if len(c.lines) > 1 {
			text = fmt.Sprintf(" [%d]%s", i+1, text)
		}
		if i == c.selected {
			text = reverse + text + plain
		}
		status.WriteString(text)
	}
	fmt.Fprint(c.screen, clearLine, wrapOff, status.String(), wrapOn)
}

func (c *console) print(text string) {
	fmt.Fprint(c.screen, clearLine, terminal.Printable(text), "\r\n")
}

func (c *console) complain(err error) {
	if err != nil {
		c.print(err.Error())
	}
}
