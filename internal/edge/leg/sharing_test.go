package leg

import (
	"net/netip"
	"strconv"
	"testing"

	"github.com/pocedge/pocedge/internal/edge/negotiate"
	"github.com/pocedge/pocedge/proxy"
	"github.com/pocedge/pocedge/sip"
)

type fixedPorts struct{ netip.AddrPort }

func (fixedPorts) Check([]proxy.Line) error                       { return nil }
func (fixedPorts) Set([]proxy.Line, netip.Addr, netip.Addr) error { return nil }
func (p fixedPorts) Addr(int) netip.AddrPort                      { return p.AddrPort }

func TestSharedAnswerKeepsEachSessionsPorts(t *testing.T) {
	side, lines := &Side{}, []sip.Media{{Addr: negotiate.StandIn}}
	var legs [2]Machine
	var placed [2]*sip.Description
	for i := range legs {
		l := &legs[i]
		*l = Machine{Side: side, Role: PreEstablished, Ports: fixedPorts{netip.AddrPortFrom(netip.IPv6Loopback(), uint16(20000+2*i))}}
		if err := l.Answer(&sip.Description{}, lines); err != nil {
			t.Fatal(err)
		}
		placed[i] = l.Placed(&l.Ours)
	}
	if &legs[0].Ours.Media[0] != &legs[1].Ours.Media[0] {
		t.Error("equal answers are not shared")
	}
	for i, d := range placed {
		if got, want := d.Media[0].Addr, legs[i].Ports.Addr(0); got != want {
			t.Errorf("session %d is at %v, want %v", i, got, want)
		}
	}
}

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
