package edge

import (
	"net/netip"
	"testing"
	"time"

	"github.com/pocedge/pocedge/internal/config"
	"github.com/pocedge/pocedge/sip"
	"github.com/pocedge/pocedge/tbcp"
)

// privateContact shows that a handset is behind NAT.
const privateContact = "Contact: <sip:ann@127.9.9.9>"

func TestEachFlowBehindNATIsKeptAliveOnce(t *testing.T) {
	const keepAlive = "\r\n\r\n"
	for interval, want := range map[time.Duration]int{10 * time.Second: 2, 0: 0} {
		r := newRig(t, func(c *config.Config) { c.Timers.Keepalive = interval })
		a, public := r.handset(ann, 2), r.handset(ann, 3).open()
		for range 2 { // the second time, after the timer has been stopped
			first := a.open(privateContact).dialog
			a.open(privateContact)
			r.advance(25 * time.Second)
			equal(t, "behind NAT", a.count(keepAlive), want)
			equal(t, "in public", public.count(keepAlive), 0)
			first.Send(sip.Bye, "").Gets(sip.StatusOK)
			a.bye()
			r.advance(time.Minute)
			equal(t, "timers, with the last session's", r.edge.loop.Timers(), 1)
		}
	}
}

func TestABusyUserWithoutABindingIsInvitedOnceWhereTheSessionsAre(t *testing.T) {
	r := newRig(t)
	a := r.handset(ann, 2)
	a.publish(simultaneousSetting).Gets(sip.StatusOK)
	for range 2 {
		a.edgeFloor = netip.AddrPort{}
		a.open().callIn()
	}
	invite := r.party(r.server, bob).invite(ann, focus)
	a.Expect("INVITE").Reply(sip.StatusServiceUnavailable, "")
	invite.Final()
	a.Expect("ACK")
	a.Quiet()
}

// missesConnect has a call to a session end because the handset never acknowledges it.
func (p *party) missesConnect() {
	r := p.rig
	r.party(r.server, bob).invite(p.uri, focus).Confirm()
	r.server.Sync()
	r.advance(time.Duration(r.config.Timers.Attempts) * r.config.Timers.T15)
	r.server.Expect("BYE").OK()
	for range r.config.Timers.Attempts {
		p.read(p.floor)
	}
}

func TestASessionThatMissedConnectIsStillTriedIfItsDeviceIsTheOnlyOne(t *testing.T) {
	r := newRig(t)
	a := r.handset(ann, 2).open()
	a.register().Gets(sip.StatusOK)
	a.missesConnect()
	a.callIn().bye()
	a.acks(tbcp.TypeDisconnect)
	r.handset(ann, 3).register().Gets(sip.StatusOK)
	a.callIn() // its Acks have shown that it is there
}

func TestAUserInACallIsNotSoughtElsewhere(t *testing.T) {
	r := newRig(t)
	phone := r.handset(ann, 2)
	phone.register().Gets(sip.StatusOK)
	phone.callOnDemand()
	r.party(r.server, bob).invite(ann, focus).Gets(sip.StatusBusy)
}

func TestABindingComesInPlaceOfASessionsAddress(t *testing.T) {
	r := newRig(t)
	a, phone := r.handset(ann, 2).open(), r.handset(ann, 3)
	a.publish(simultaneousSetting).Gets(sip.StatusOK)
	phone.register().Gets(sip.StatusOK)
	a.callIn()
	invite := r.party(r.server, bob).invite(ann, focus)
	phone.Expect("INVITE").Reply(sip.StatusServiceUnavailable, "")
	invite.Final()
	a.Quiet()
}
