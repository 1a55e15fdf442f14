package demo

import (
	"fmt"
	"slices"
	"testing"

	"github.com/pocedge/pocedge/internal/lab/handset"
)

func TestCompareAllowsTheCutAndNothingElse(t *testing.T) {
	var sent []handset.Packet
	for i := range 130 {
		sent = append(sent, handset.Packet{Sequence: uint16(i), Timestamp: 160 * uint32(i), Payload: []byte{byte(i)}})
	}
	closedUp := func(runs ...[]handset.Packet) []handset.Packet {
		packets := slices.Concat(runs...)
		for i := range packets {
			packets[i].Sequence = uint16(i)
		}
		return packets
	}
	without := func(start, end int) []handset.Packet { return closedUp(sent[:start], sent[end:]) }
	altered := slices.Clone(sent)
	altered[4].Payload = []byte{99}
	primary := &cut{earliestStart: 39, latestStart: 40, earliestEnd: 90, latestEnd: 91}
	for _, c := range []struct {
		name  string
		cut   *cut
		heard []handset.Packet
		want  string
	}{
		{"whole", nil, sent, "<nil>"},
		{"silence", nil, nil, "differs from packet 1 on"},
		{"last missing", nil, sent[:129], "differs from packet 130 on"},
		{"one altered", nil, altered, "differs from packet 5 on"},
		{"one too many", nil, append(slices.Clone(sent), sent[9]), "differs from packet 131 on"},
		{"one packet behind the Taken", primary, without(41, 90), "<nil>"},
		{"widest cut", primary, without(29, 101), "<nil>"},
		{"narrowest cut", primary, without(50, 80), "<nil>"},
		{"no cut", primary, sent, "the primary call did not interrupt it"},
		{"cut early", primary, without(28, 90), "packets 29 to 90 are missing, and the primary call covered 41 to 90"},
		{"cut late", primary, without(51, 90), "packets 52 to 90 are missing, and the primary call covered 41 to 90"},
		{"resumed early", primary, without(40, 79), "packets 41 to 79 are missing, and the primary call covered 41 to 90"},
		{"resumed late", primary, without(40, 102), "packets 41 to 102 are missing, and the primary call covered 41 to 90"},
		{"a leak", primary, closedUp(sent[:40], sent[60:61], sent[90:]), "differs from packet 41 on"},
		{"a loss besides", primary, closedUp(sent[:40], sent[90:95], sent[96:]), "differs from packet 41 on"},
		{"numbers not closed up", primary, slices.Concat(sent[:40], sent[90:]), "its sequence numbers skip 50"},
	} {
		if got := fmt.Sprint(turn{sent: handset.Burst{Packets: sent}, cut: c.cut}.compare(c.heard)); got != c.want {
			t.Errorf("%s: got %q, want %q", c.name, got, c.want)
		}
	}
}
