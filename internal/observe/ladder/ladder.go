// Package ladder has the strokes and labels of a sequence diagram in a terminal.
package ladder

import (
	"cmp"
	"fmt"
	"slices"
	"strings"

	"github.com/pocedge/pocedge/tbcp"
)

// Stroke is the look of one kind of row.
type Stroke struct {
	shaft, toRight, toLeft, through rune
	colour                          string // as ANSI numbers it
}

// The strokes. A heading has only a colour.
var (
	SIP     = Stroke{'╌', '├', '┤', '┼', "36"}
	Floor   = Stroke{'─', '├', '┤', '┼', "33"}
	Speech  = Stroke{'═', '╞', '╡', '╪', "32"}
	Heading = Stroke{colour: "1"}
)

// Lifelines returns a row with nothing on it.
func Lifelines(places ...int) []rune {
	line := []rune(strings.Repeat(" ", slices.Max(places)+1))
	for _, place := range places {
		line[place] = '│'
	}
	return line
}

// Arrow draws from one place to another, marking the edge if it passes through, and returns where its head is.
func (s Stroke) Arrow(line []rune, from, to, edge int) (head int) {
	for i := min(from, to) + 1; i < max(from, to); i++ {
		if line[i] = s.shaft; i == edge {
			line[i] = s.through
		}
	}
	if from < to {
		line[from], line[to-1] = s.toRight, '►'
		return to - 1
	}
	line[from], line[to+1] = s.toLeft, '◄'
	return to + 1
}

// Paint gives text the stroke's colour, if colour is wanted.
func (s Stroke) Paint(text string, colour bool) string {
	if !colour {
		return text
	}
	return "\x1b[" + s.colour + "m" + text + "\x1b[m"
}

// FloorLabel names a floor message. It may hold text from the network.
func FloorLabel(message tbcp.Message) string {
	switch m := message.(type) {
	case tbcp.Request:
		if m.Priority != tbcp.PriorityNone {
			return fmt.Sprint("Request, ", m.Priority)
		}
	case tbcp.Taken:
		return "Taken by " + cmp.Or(m.Name, m.URI, "somebody")
	case tbcp.QueueResponse:
		return fmt.Sprint("Queued, position ", m.Position)
	case tbcp.Deny:
		return fmt.Sprint("Deny, ", m.Reason)
	case tbcp.Revoke:
		return fmt.Sprint("Revoke, ", m.Reason)
	case tbcp.Ack:
		if m.Reason != tbcp.AckAccepted {
			return fmt.Sprint("Ack, ", m.Reason)
		}
	}
	return message.Type().String()
}
