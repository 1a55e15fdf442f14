package edge

import (
	"testing"
	"time"

	"github.com/pocedge/pocedge/internal/config"
	"github.com/pocedge/pocedge/internal/edge/admission"
	"github.com/pocedge/pocedge/internal/edge/dialect"
	"github.com/pocedge/pocedge/internal/edge/leg"
	"github.com/pocedge/pocedge/internal/edge/registrar"
	"github.com/pocedge/pocedge/sip"
)

// FuzzHeaders covers the headers that the edge's packages read. It opens no socket, since they may name any host.
func FuzzHeaders(f *testing.F) {
	f.Add("Session-Expires: 90;refresher=uas\nMin-SE: 120\nSupported: timer\nRequire: norefersub\nMax-Forwards: 3\nExpires: 60\n" +
		"Contact: <sip:c@h;session=chat>\nReferred-By: <sip:r@h>\nP-Asserted-Identity: <tel:1>, <sip:g@h>\nPrivacy: id\nPriv-Answer-Mode: Auto;require")
	c, now := config.Default(), time.Unix(1, 0)
	oma, side := dialect.OMA(realm{Realm: admission.NewRealm(c, admission.Accounts{})}), leg.Side{SessionInterval: c.Timers.Session}
	f.Fuzz(func(t *testing.T, headers string) {
		r, _, err := sip.Parse([]byte("INVITE sip:a@h SIP/2.0\nv: SIP/2.0/UDP h\nf: <sip:b@h>;tag=1\nt: <sip:a@h>\ni: 1\nCSeq: 1 INVITE\n" + headers + "\n\n"))
		if err != nil || leg.Inspect(r) != nil {
			return
		}
		_, _ = oma.ReadIncoming(r, sip.Settings{})
		_, _ = oma.ReadRefer(r)
		if l, err := side.NewUAS(&leg.Inbound{Request: r}, leg.UAS, sip.Contact{}, nil); err == nil && l.Refresh.Interval < 90*time.Second {
			t.Errorf("%q gives a session interval of %s", headers, l.Refresh.Interval)
		}
		var record registrar.Record
		if _, _, err := record.Register(now, r, registrar.RegisterOptions{Owner: true}); err == nil && len(record.Bindings) > 0 && !record.Deadline().After(now) {
			t.Errorf("%q gives a binding that ends at %s", headers, record.Deadline())
		}
	})
}
