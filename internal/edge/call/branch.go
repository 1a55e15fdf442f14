package call

import (
	"slices"
	"time"

	"github.com/pocedge/pocedge/internal/edge/leg"
	"github.com/pocedge/pocedge/proxy"
	"github.com/pocedge/pocedge/sip"
)

// branch is an invitation's INVITE to one location.
type branch struct {
	Location
	invitation *invitation
	leg        *Leg
	offer      *sip.Description // nil if the callee is to make it

	heard    bool      // the INVITE has had a response
	silentAt time.Time // when the next location is tried, or zero
	overdue  bool      // that time has come
	// lastResort says that a better device has refused, so the caller is not kept waiting if this one is silent.
	lastResort bool
}

func (b *branch) start() {
	i := b.invitation
	r := b.Request(sip.Invite, b.URI, i.From, i.To)
	r.Headers = append(r.Headers, i.Headers...)
	b.leg.Invite(&leg.Invite{Request: r, Offer: b.offer, Parts: i.Parts, EarlyOffer: i.earlyOffer, Requester: b})
	b.sent()
}

func (b *branch) sent() {
	i, e := b.invitation, b.invitation.call.env
	b.heard = false
	if i.wait(); len(i.untried.List) > 0 || i.untried.Devices {
		b.silentAt = e.after(e.timers.Failover)
	}
}

func (b *branch) silent() {
	i := b.invitation
	if b.silentAt, b.overdue = (time.Time{}), true; !i.untried.Devices {
		i.call.emit(MarkDown{Target: b.Target})
		b.leg.CancelInvite(nil)
		b.end()
	}
	i.advance()
}

// Response takes a response to the INVITE.
func (b *branch) Response(res *sip.Response, dialog *sip.Dialog) {
	i, l := b.invitation, b.leg
	if !slices.Contains(i.branches, b) {
		return // given up; sip ends a late answer
	}
	if !b.heard {
		b.heard = true
		i.call.emit(NoteHealth{Target: b.Target, Up: res.Flow.Valid()})
		i.wait()
	}
	if res.Status != sip.StatusTrying || !i.untried.Devices { // a proxy says 100 for a dead phone too
		b.silentAt, b.overdue = time.Time{}, false
	}
	if l.Side.Name == proxy.Core && len(b.Via) == 0 && res.Headers.Get("Record-Route") == "" {
		l.Signalled = b.Flow.Remote.Addr() // its SDP may name an address behind NAT
	}
	switch {
	case !res.Status.Final():
		if dialog == nil { // a 100, or a fork too many, which can still answer
			return
		}
		if fork := l.Provisional(res, dialog); fork != nil {
			i.report(fork, res)
		}
	case l.Retry(res):
		b.sent()
	case res.Status.Success():
		i.answered(b, res, dialog)
	default:
		i.refused(b, res)
	}
}

// end forgets a branch that has not won.
func (b *branch) end() {
	b.leg.EndEarly(nil)
	if b.invitation.remove(b); b.leg != b.invitation.call.callee() {
		b.leg.discard()
	}
}

// discard frees the leg of a branch that is over.
func (l *Leg) discard() {
	l.ClosePorts(0)
	l.State, l.Call = leg.Terminated, nil
}
