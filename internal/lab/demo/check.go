package demo

import (
	"bytes"
	"errors"
	"fmt"
	"slices"

	"github.com/pocedge/pocedge/internal/lab/handset"
)

// turn is one burst, and who should have heard it.
type turn struct {
	talker    *user
	sent      handset.Burst
	listeners []*user
	cut       *cut // nil unless a primary call interrupted it
}

// tolerance is how many packets the edge's switch may lie from the signalling around it. The edge relays a
// floor message before it acts on it, and speech that is on its way meets the gate later than it was sent.
const tolerance = 10

// cut is what the edge had to leave out of a burst, as indexes of its packets.
// Each end has a range, since packets keep coming while signalling is under way.
type cut struct {
	earliestStart, latestStart int
	earliestEnd, latestEnd     int
}

func (c cut) allows(start, end int) bool {
	return c.earliestStart-tolerance <= start && start <= c.latestStart+tolerance && c.earliestEnd-tolerance <= end && end <= c.latestEnd+tolerance
}

// heardOf picks from all that a listener heard the packets that claim to be of the turn.
func (t turn) heardOf(bursts []handset.Burst) (packets []handset.Packet) {
	if len(t.sent.Packets) == 0 {
		return nil
	}
	first, last := t.sent.Packets[0].Timestamp, t.sent.Packets[len(t.sent.Packets)-1].Timestamp
	for _, b := range bursts {
		for _, p := range b.Packets {
			if b.SSRC == t.sent.SSRC && p.Timestamp-first <= last-first {
				packets = append(packets, p)
			}
		}
	}
	return packets
}

// compare checks that a listener heard the turn, every sample in its place,
// but for the cut and for nothing else.
func (t turn) compare(heard []handset.Packet) error {
	sent, lost := t.sent.Packets, handset.Burst{Packets: heard}.Lost()
	same := func(a, b handset.Packet) bool {
		return a.Timestamp == b.Timestamp && a.Law == b.Law && bytes.Equal(a.Payload, b.Payload)
	}
	start := 0
	for start < min(len(sent), len(heard)) && same(sent[start], heard[start]) {
		start++
	}
	end := start + len(sent) - len(heard)
	switch c := t.cut; {
	case len(sent) == 0:
		return errors.New("nothing was sent")
	case c == nil && (start < len(sent) || end != start), end < start, !slices.EqualFunc(sent[end:], heard[start:], same):
		return fmt.Errorf("differs from packet %d on", start+1)
	case c != nil && end == start:
		return errors.New("the primary call did not interrupt it")
	case c != nil && !c.allows(start, end):
		return fmt.Errorf("packets %d to %d are missing, and the primary call covered %d to %d", start+1, end, c.latestStart+1, c.earliestEnd)
	case lost > 0:
		return fmt.Errorf("its sequence numbers skip %d", lost)
	}
	return nil
}
