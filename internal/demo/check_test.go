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
		sent = append(sent, handset.Packet{Timestamp: 160 * uint32(i), Payload: []byte{byte(i)}})
	}
	only := func(indexes ...int) (packets []handset.Packet) {
		for _, i := range indexes {
			packets = append(packets, sent[i])
		}
		return packets
	}
	altered := slices.Clone(sent)
	altered[4].Payload = []byte{99}
	primary := &cut{earliestStart: 2, latestStart: 3, earliestEnd: 6, latestEnd: 7}
	for _, c := range []struct {
		name  string
		cut   *cut
		heard []handset.Packet
		lost  int
		want  string
	}{
		{"whole", nil, sent, 0, "<nil>"},
		{"silence", nil, nil, 0, "differs from packet 1 on"},
		{"last missing", nil, sent[:9], 0, "differs from packet 10 on"},
		{"one altered", nil, altered, 0, "differs from packet 5 on"},
		{"one too many", nil, append(slices.Clone(sent), sent[9]), 0, "differs from packet 11 on"},
		{"widest cut", primary, only(0, 1, 7, 8, 9), 0, "<nil>"},
		{"narrowest cut", primary, only(0, 1, 2, 6, 7, 8, 9), 0, "<nil>"},
		{"no cut", primary, sent, 0, "the primary call did not interrupt it"},
		{"cut early", primary, only(0, 7, 8, 9), 0, "packets 2 to 7 are missing, and the primary call covered 4 to 6"},
		{"cut late", primary, only(0, 1, 2, 3, 7, 8, 9), 0, "packets 5 to 7 are missing, and the primary call covered 4 to 6"},
		{"resumed early", primary, only(0, 1, 5, 6, 7, 8, 9), 0, "packets 3 to 5 are missing, and the primary call covered 4 to 6"},
		{"resumed late", primary, only(0, 1, 8, 9), 0, "packets 3 to 8 are missing, and the primary call covered 4 to 6"},
		{"a leak", primary, only(0, 1, 4, 7, 8, 9), 0, "differs from packet 3 on"},
		{"a loss besides", primary, only(0, 1, 7, 9), 0, "differs from packet 3 on"},
		{"numbers not closed up", primary, only(0, 1, 7, 8, 9), 5, "its sequence numbers skip 5"},
	} {
		if got := fmt.Sprint(turn{sent: handset.Burst{Packets: sent}, cut: c.cut}.compare(c.heard, c.lost)); got != c.want {
			t.Errorf("%s: got %q, want %q", c.name, got, c.want)
		}
	}
}
