package call

import (
	"cmp"
	"slices"
	"strconv"
	"time"

	"github.com/pocedge/pocedge/internal/edge/dialect"
	"github.com/pocedge/pocedge/internal/edge/leg"
	"github.com/pocedge/pocedge/internal/edge/routing"
	"github.com/pocedge/pocedge/proxy"
	"github.com/pocedge/pocedge/sip"
)

// completedElsewhere keeps a phone from listing a missed call (RFC 3326 section 3.1).
var completedElsewhere = sip.Headers{{Name: "Reason", Value: `SIP;cause=200;text="Call completed elsewhere"`}}

// invitation is the search for a call's callee: one location after another, until one answers.
type invitation struct {
	call *Call
	dialect.Invite
	untried Locations
	// earlyOffer says that an offer in a provisional response could be answered.
	earlyOffer bool
	terms      []sip.Media // nil if the callee is to make the offer

	branches    []*branch     // those under way
	refusal     *sip.Response // the most telling one so far
	redirecting []Location    // those that have redirected it
	redirects   int
	giveUp      time.Time
	advanceAt   time.Time // set while the search waits for a branch's ports to close
}

func (c *Call) newInvitation(cause *sip.Request, invite dialect.Invite, where Locations) *invitation {
	invite.Headers = append(sip.Headers{maxForwards(cause)}, invite.Headers...)
	return &invitation{call: c, Invite: invite, untried: where}
}

// maxForwards counts the edge as a hop, so that a loop through it ends.
func maxForwards(r *sip.Request) sip.Header {
	return sip.Header{Name: "Max-Forwards", Value: strconv.Itoa(min(r.MaxForwards(), 70) - 1)}
}

// inviteServer returns the search for the controlling server of a handset's INVITE or REFER.
func (c *Call) inviteServer(out dialect.Outgoing) (*invitation, error) {
	host, to := c.env.host, out.To
	if err := host.CheckCalls(c.Access.User); err != nil {
		return nil, err
	}
	c.Peer, c.Conference, c.Recipients = to.URI, to.Conference, to.Recipients
	routes := host.Router(proxy.Core).RoutesTo(to.URI, c.affinity(to.URI))
	if len(routes) == 0 && to.Recipients != nil {
		routes = host.Router(proxy.Core).RoutesTo(to.Recipients[0], c.affinity(to.URI))
	}
	if len(routes) == 0 {
		return nil, sip.Refuse(sip.StatusNotFound, "no controlling server serves the domain of %s", to.URI.AOR())
	}
	invite, err := c.Dialect.InviteServer(out)
	return c.newInvitation(out.Request, invite, Servers(to.URI, routes)), err
}

// affinity is the same for all calls that must meet at one server.
func (c *Call) affinity(called sip.URI) string {
	if c.IsGroup() {
		return string(called.AOR())
	}
	return string(c.ID)
}

// prepare opens the ports of the call's own leg, for an offer of these terms or for none if they are nil.
func (i *invitation) prepare(terms []sip.Media) error {
	i.terms = terms
	_, err := i.addBranch(i.call.callee())
	return err
}

// start sends the first INVITE, once the call has begun.
func (i *invitation) start() {
	i.call.State, i.call.invitation = Inviting, i
	i.branches[0].start()
}

// addBranch gives the next location a leg. Each has its own, since ports are chosen for their peer.
func (i *invitation) addBranch(l *Leg) (b *branch, err error) {
	b = &branch{invitation: i, Location: i.untried.List[0], leg: l, lastResort: i.refusal != nil && reachedUser(i.refusal)}
	i.untried.List = i.untried.List[1:]
	if l.Dialog.Flow, l.BehindNAT = b.Flow, b.BehindNAT; b.Pinned {
		l.Signalled = b.Flow.Remote.Addr()
	}
	if i.terms != nil {
		if b.offer, err = l.OfferFrom(i.terms); err != nil {
			return nil, err
		}
	}
	i.branches = append(i.branches, b)
	return b, nil
}

// advance tries the next location, or ends the search, unless there is a branch worth waiting for.
func (i *invitation) advance() {
	if slices.ContainsFunc(i.branches, func(b *branch) bool { return !b.overdue }) {
		return
	}
	c := i.call
	for len(i.untried.List) > 0 {
		last := c.callee()
		l := c.env.newUAC(last.User, last.Side.Name, last.Dialog.Contact)
		b, err := i.addBranch(l)
		if err == nil {
			l.Call = c
			c.turnTo(l)
			b.start()
			return
		}
		i.refusal = cmp.Or(i.refusal, sip.NewResponse(sip.AsRefusal(err).Status))
	}
	if !slices.ContainsFunc(i.branches, func(b *branch) bool { return !b.lastResort }) {
		i.fail(i.refusal)
	}
}

// turnTo makes the leg of another branch the call's. Early media of the last one stops.
func (c *Call) turnTo(l *Leg) {
	last := c.callee()
	if l == last {
		return
	}
	if c.stopRelay(Unjoined); c.Incoming {
		c.Access = l
	} else {
		c.Core = l
	}
	if !slices.ContainsFunc(c.invitation.branches, func(b *branch) bool { return b.leg == last }) {
		last.discard()
	}
	c.holdMedia()
}

// reachedUser tells the refusal of a device from a failure of the way to it.
func reachedUser(res *sip.Response) bool {
	const gone, flowFailed = 410, 430
	lostWay := []sip.Status{sip.StatusNotFound, sip.StatusTimeout, gone, flowFailed, sip.StatusNoSuchCall}
	return res.Flow.Valid() && res.Status/100 != 5 && !slices.Contains(lostWay, res.Status)
}

// refused takes the end of a branch.
func (i *invitation) refused(b *branch, res *sip.Response) {
	described := b.leg.Described()
	b.end()
	if i.refusal == nil || !i.untried.Devices || reachedUser(res) && !reachedUser(i.refusal) {
		i.refusal = res
	}
	switch {
	case res.Status >= 600 || res.Status == sip.StatusBusy: // the callee's own word, which no other place would change
		i.fail(res)
		return
	case i.redirect(b, res):
	case i.untried.Devices:
		if reachedUser(res) && b.Device != "" {
			i.untried.List = slices.DeleteFunc(i.untried.List, func(l Location) bool { return l.Device == b.Device })
		}
	case res.Status == sip.StatusServiceUnavailable || routing.Unavailable(res) && !described:
		if !res.Flow.Valid() {
			i.call.emit(MarkDown{Target: b.Target})
		}
	default: // which holds for every server of that URI
		i.untried.List = slices.DeleteFunc(i.untried.List, func(l Location) bool { return !l.redirected || l.URI == b.URI })
	}
	if b.leg.State == leg.Terminated { // its ports close after this event, and at a limit the next branch needs them
		i.advanceAt = i.call.env.Step.Now
	} else {
		i.advance()
	}
}

// answered takes the first 2xx.
func (i *invitation) answered(b *branch, res *sip.Response, dialog *sip.Dialog) {
	i.remove(b)
	i.call.turnTo(b.leg)
	i.cancel(completedElsewhere)
	i.report(b.leg.Confirm(res, dialog), res)
}

func (i *invitation) remove(b *branch) {
	i.branches = slices.DeleteFunc(i.branches, func(o *branch) bool { return o == b })
}

// report gives the call each provisional response but 100, and then one final. The fork is nil for
// a refusal. After a 2xx its leg is the call's and confirmed, and holds the ACK.
func (i *invitation) report(fork *leg.EarlyDialog, res *sip.Response) {
	c, take := i.call, i.call.calleeResponded
	if c.Session != nil {
		take = c.serverResponded
	}
	if err := take(fork, res); err != nil {
		c.refuse(err)
	}
}

// wait gives the search timers.answer from now.
func (i *invitation) wait() { i.giveUp = i.call.env.after(i.call.env.timers.Answer) }

func (i *invitation) deadline() time.Time {
	due := leg.Earliest(i.giveUp, i.advanceAt)
	for _, b := range i.branches {
		due = leg.Earliest(due, b.silentAt)
	}
	return due
}

func (i *invitation) expire() {
	step := &i.call.env.Step
	// One at a time, since it may end the others. The next is still due afterwards.
	if n := slices.IndexFunc(i.branches, func(b *branch) bool { return step.IsDue(b.silentAt) }); n >= 0 {
		i.branches[n].silent()
	} else if step.IsDue(i.advanceAt) {
		i.advanceAt = time.Time{}
		i.advance()
	} else if step.IsDue(i.giveUp) {
		for _, b := range i.branches {
			if !b.heard {
				i.call.emit(NoteHealth{Target: b.Target})
			}
		}
		i.fail(sip.NewResponse(sip.StatusTimeout))
	}
}

func (i *invitation) fail(res *sip.Response) {
	i.cancel(leg.CrossingReason(res.Headers))
	i.report(nil, res)
}

// cancel withdraws what is under way, and ends the search.
func (i *invitation) cancel(reason sip.Headers) {
	for _, b := range slices.Clone(i.branches) {
		b.leg.CancelInvite(reason)
		b.end()
	}
	i.call.invitation = nil
}
