package demo

import (
	"errors"
	"fmt"
	"text/tabwriter"
)

var errAudio = errors.New("the audio heard is not the audio sent")

// report prints what the edge counted and what the listeners heard, and judges both.
func (s *scenario) report(counted counters, n *network) error {
	fmt.Fprintf(s.Out, "\nPackets relayed, from the edge's /metrics\n  kernel      %5d\n  user space  %5d", counted.kernel, counted.user)
	switch {
	case counted.kernel > 0:
		fmt.Fprint(s.Out, "   floor messages and RTCP always go this way")
	case n.namespaces != nil:
		fmt.Fprint(s.Out, "\n\nThe edge did not get the kernel path. Its log:\n", s.edgeLog)
	}

	fmt.Fprint(s.Out, "\n\nAudio, in packets of 20 ms\n")
	table := tabwriter.NewWriter(s.Out, 0, 0, 2, ' ', 0)
	fmt.Fprintln(table, "  talker\tlistener\tsent\theard")
	faults, leftOut, explained := 0, 0, map[*user]int{}
	for _, t := range s.turns {
		for _, listener := range t.listeners {
			heard := t.heardOf(listener.heard)
			explained[listener] += len(heard)
			verdict, missing := "equal", len(t.sent.Packets)-len(heard)
			if err := t.compare(heard); err != nil {
				verdict = "WRONG: " + err.Error()
				faults++
			} else if t.cut != nil {
				verdict = fmt.Sprintf("equal, but for the %d that gave way to the primary call", missing)
				leftOut += missing
			}
			fmt.Fprintf(table, "  %s\t%s\t%4d\t%5d  %s\n", t.talker.name, listener.name, len(t.sent.Packets), len(heard), verdict)
		}
	}
	if err := table.Flush(); err != nil {
		return err
	}

	for _, u := range s.users {
		stray := -explained[u]
		for _, b := range u.heard {
			stray += len(b.Packets)
		}
		if stray > 0 {
			fmt.Fprintf(s.Out, "  WRONG: %s heard %d packets that were not meant for that handset\n", u.name, stray)
			faults++
		}
	}
	if faults == 0 && leftOut != counted.leftOut {
		fmt.Fprintf(s.Out, "  WRONG: the edge says that it left out %d packets, not %d\n", counted.leftOut, leftOut)
		faults++
	}
	if faults > 0 {
		return errAudio
	}
	fmt.Fprintln(s.Out, "\nThe audio heard equals the audio sent.")
	return nil
}
