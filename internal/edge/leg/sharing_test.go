package leg

import (
	"net/netip"
	"strconv"
	"testing"

	"github.com/pocedge/pocedge/sip"
)

func TestSessionsShareTheLatestAnswers(t *testing.T) {
	side, port := &Side{}, uint16(20000)
	restore := func(role Role, kind int) *sip.Media {
		port += 2
		l := Machine{Side: side, Role: role}
		l.Ours.Media = []sip.Media{{Addr: netip.AddrPortFrom(netip.IPv6Loopback(), port), Label: strconv.Itoa(kind)}, {}}
		if l.Restore(true); l.Ours.Media[0].Label != strconv.Itoa(kind) || l.Ours.Media[1].Enabled() {
			t.Fatalf("an answer of kind %d has become %v", kind, l.Ours.Media)
		}
		return &l.Ours.Media[0]
	}
	first := restore(PreEstablished, 0)
	if restore(UAS, 0) == first {
		t.Error("a call's leg shares a session's answer")
	}
	for kind := 1; kind < sharedAnswers; kind++ {
		restore(PreEstablished, kind)
	}
	if restore(PreEstablished, 0) != first {
		t.Error("answers that differ only in their ports are not shared")
	}
	if restore(PreEstablished, sharedAnswers); restore(PreEstablished, 0) == first {
		t.Errorf("more than %d answers are kept", sharedAnswers)
	}
}
