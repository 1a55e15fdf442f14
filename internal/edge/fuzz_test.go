package edge

import (
	"testing"

	"github.com/pocedge/pocedge/internal/config"
	"github.com/pocedge/pocedge/sip"
)

// FuzzHeaders covers the headers that the edge reads itself. It opens no socket, since they may name any host.
func FuzzHeaders(f *testing.F) {
	f.Add("Session-Expires: 90;refresher=uas\nMin-SE: 120\nSupported: timer\nRequire: norefersub\nMax-Forwards: 3\nExpires: 60\n" +
		"Contact: <sip:c@h;session=chat>\nReferred-By: <sip:r@h>\nP-Asserted-Identity: <tel:1>, <sip:g@h>\nPrivacy: id\nPriv-Answer-Mode: Auto;require")
	e := &Edge{config: config.Default()}
	f.Fuzz(func(t *testing.T, headers string) {
		r, _, err := sip.Parse([]byte("INVITE sip:a@h SIP/2.0\nv: SIP/2.0/UDP h\nf: <sip:b@h>;tag=1\nt: <sip:a@h>\ni: 1\nCSeq: 1 INVITE\n" + headers + "\n\n"))
		if err != nil || vet(r) != nil {
			return
		}
		_, _ = (&user{edge: e}).answerMode(r, readParties(r).inviter.URI)
		_ = nextHop(r)
		if timer, err := e.acceptTimer(r); err == nil && timer.Interval < minInterval {
			t.Errorf("%q gives a session interval of %s", headers, timer.Interval)
		}
		if lifetime := expiry(r.Headers.Get("Expires")); lifetime < 0 {
			t.Errorf("%q gives a lifetime of %s", headers, lifetime)
		}
	})
}

func FuzzCursor(f *testing.F) {
	f.Add("1700000000.a.b")
	f.Fuzz(func(t *testing.T, text string) {
		if p, err := parseCursor(text); err == nil {
			if again, err := parseCursor(p.String()); err != nil || again != p {
				t.Errorf("%q is read as %v, and that as %v, %v", text, p, again, err)
			}
		}
	})
}
