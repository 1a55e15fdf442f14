package edge

import (
	"testing"

	"github.com/pocedge/pocedge/sip"
	"github.com/pocedge/pocedge/tbcp"
)

func TestAReferWhose202DiedWithTheProcessIsAcceptedAgain(t *testing.T) {
	for _, target := range []string{"<" + bob + ">", "<" + crew + ";session=prearranged>"} {
		r := newRig(t, withStore)
		a, server := r.handset(ann, 2).open(), r.party(r.server, bob)
		refer := a.refer(target, noNotify)
		server.answer(focus)
		a.acks(tbcp.TypeConnect)
		equal(t, "the lost response", a.Next().Kind(), "202 REFER")
		r.settle()
		r.crash(0)
		refer.Repeat()
		a.Expect("202 REFER")
		r.server.Quiet()
		a.talks(server)
	}
}

func TestARegisterWhose200DiedWithTheProcessIsAcceptedAgain(t *testing.T) {
	r := newRig(t, withStore)
	a := r.handset(ann, 2)
	register := a.register()
	equal(t, "the lost response", a.Next().Kind(), "200 REGISTER")
	r.crash(0)
	register.Repeat()
	register.Gets(sip.StatusOK)
}
