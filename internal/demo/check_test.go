package demo

import (
	"fmt"
	"slices"
	"testing"

	"github.com/pocedge/pocedge/internal/handset"
)

func TestCompareAllowsTheCutAndNothingElse(t *testing.T) {
	var sent []handset.Packet
	for i := range 10 {
		sent = append(sent, handset.Packet{Sequence: uint16(i), Timestamp: 160 * uint32(i), Payload: []byte{byte(i)}})
	}
	only := func(indexes ...int) (packets []handset.Packet) {
		for n, i := range indexes {
			packets = append(packets, sent[i])
			packets[n].Sequence = uint16(n)
		}
		return packets
	}
	altered, skipping := slices.Clone(sent), slices.Concat(sent[:2], sent[7:])
	altered[4].Payload = []byte{99}
	primary := &cut{earliestStart: 2, latestStart: 3, earliestEnd: 6, latestEnd: 7}
	for _, c := range []struct {
		name  string
		cut   *cut
		heard []handset.Packet
		want  string
	}{
		{"whole", nil, sent, "<nil>"},
		{"silence", nil, nil, "differs from packet 1 on"},
		{"last missing", nil, sent[:9], "differs from packet 10 on"},
		{"one altered", nil, altered, "differs from packet 5 on"},
		{"one too many", nil, append(slices.Clone(sent), sent[9]), "differs from packet 11 on"},
		{"widest cut", primary, only(0, 1, 7, 8, 9), "<nil>"},
		{"narrowest cut", primary, only(0, 1, 2, 6, 7, 8, 9), "<nil>"},
		{"no cut", primary, sent, "the primary call did not interrupt it"},
		{"cut early", primary, only(0, 7, 8, 9), "packets 2 to 7 are missing, and the primary call covered 4 to 6"},
		{"cut late", primary, only(0, 1, 2, 3, 7, 8, 9), "packets 5 to 7 are missing, and the primary call covered 4 to 6"},
		{"resumed early", primary, only(0, 1, 5, 6, 7, 8, 9), "packets 3 to 5 are missing, and the primary call covered 4 to 6"},
		{"resumed late", primary, only(0, 1, 8, 9), "packets 3 to 8 are missing, and the primary call covered 4 to 6"},
		{"a leak", primary, only(0, 1, 4, 7, 8, 9), "differs from packet 3 on"},
		{"a loss besides", primary, only(0, 1, 7, 9), "differs from packet 3 on"},
		{"numbers not closed up", primary, skipping, "its sequence numbers skip 5"},
	} {
		if got := fmt.Sprint(turn{sent: handset.Burst{Packets: sent}, cut: c.cut}.compare(c.heard)); got != c.want {
			t.Errorf("%s: got %q, want %q", c.name, got, c.want)
		}
	}
}
