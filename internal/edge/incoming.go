package edge

import (
	"cmp"
	"slices"
	"strings"
	"time"

	"github.com/pocedge/pocedge/internal/edge/negotiate"
	"github.com/pocedge/pocedge/presession"
	"github.com/pocedge/pocedge/sip"
	"github.com/pocedge/pocedge/tbcp"
)

// releaseWait is how long a call waits for a session whose Disconnect is still
// unacknowledged. Back-to-back calls would otherwise find the user busy.
const releaseWait = 500 * time.Millisecond

// incoming is a controlling server's INVITE on its way to a user.
type incoming struct {
	tx    *sip.ServerTx
	user  *user
	offer *sip.Description // or nil
	mode  answerMode
	parties
}

// parties are who an INVITE from the core says is calling.
type parties struct {
	server         sip.Address // its Contact
	kind           tbcp.SessionType
	inviter, group sip.Address
	private        bool
}

// readParties reads the inviter from Referred-By, else from the asserted identity.
// In a group call that identity is the group's, if anything else names the inviter.
func readParties(r *sip.Request) (p parties) {
	p.server, _ = r.Headers.Address("Contact")
	asserted, from := r.Asserted(), r.From.Bare()
	kindOf := func(a sip.Address) tbcp.SessionType { return tbcp.ParseSessionType(a.URI.Param("session")) }
	p.kind = cmp.Or(kindOf(p.server), kindOf(asserted), kindOf(from), tbcp.ParseSessionType(r.URI.Param("session")), tbcp.SessionOneToOne)
	referrer, referred := r.Headers.Address("Referred-By")
	differ := asserted.URI.AOR() != from.URI.AOR()
	switch {
	case !isGroup(p.kind):
		p.inviter = asserted
	case differ && isGroup(kindOf(from)):
		p.group, p.inviter = from, asserted
	case differ:
		p.group, p.inviter = asserted, from
	case referred || isGroup(kindOf(asserted)):
		p.group = asserted
	default:
		p.inviter = asserted
	}
	if referred {
		p.inviter = referrer.Bare()
	}
	p.private = r.Private() || p.inviter.URI.AOR() == sip.Anonymous.URI
	if p.private && !isGroup(kindOf(p.group)) && (!referred || p.group.URI.AOR() == p.inviter.URI.AOR()) {
		p.group = sip.Address{} // nothing shows that it is not the inviter
	}
	return p
}

// shownInviter is the inviter as the user may know it.
func (p parties) shownInviter() sip.Address {
	if p.private {
		return sip.Address{}
	}
	return p.inviter
}

// calleeNames says who may be meant: the Request-URI, or To if the server put the edge's address there.
func (e *Edge) calleeNames(r *sip.Request) []sip.URI {
	names := []sip.URI{r.URI.AOR()}
	if e.core.isSelf(r.URI, r.Flow) {
		names = []sip.URI{r.To.URI.AOR(), r.URI.AOR(), r.URI.At(e.domain()).AOR()}
	}
	switch number := r.URI.User(); { // a global number has two spellings (RFC 3261 19.1.6)
	case !strings.HasPrefix(number, "+"):
	case r.URI.Scheme() == "tel":
		names = append(names, sip.NewURI(number, e.domain()))
	case strings.EqualFold(r.URI.Param("user"), "phone"):
		names = append(names, sip.URI("tel:"+number).AOR())
	}
	return names
}

func (e *Edge) callee(r *sip.Request) sip.URI {
	candidates := e.calleeNames(r)
	known := slices.IndexFunc(candidates, func(id sip.URI) bool { return e.users[id] != nil })
	return candidates[max(known, 0)]
}

func (e *Edge) takeIncomingCall(tx *sip.ServerTx, mayWait bool) (err error) {
	r := tx.Request
	id := e.callee(r)
	if err := e.checkUser(id); err != nil {
		return err
	}
	u := e.user(id)
	defer u.tidy()
	in := &incoming{tx: tx, user: u, parties: readParties(r)}
	if in.offer, err = offerIn(&r.Message); err != nil {
		return err
	}
	if u.settings().Barred {
		return sip.Refuse(sip.StatusUnavailable, "the user has barred incoming calls")
	}
	if in.mode, err = u.answerMode(r, in.inviter.URI); err != nil {
		return err
	}
	if err := u.checkCallLimit(); err != nil {
		return err
	}
	if u.mayBeElsewhere() {
		return in.inviteHandset()
	}
	for _, s := range u.freeSessions() {
		if err = in.useSession(s); err == nil {
			return nil
		}
	}
	switch releasing := u.sessionsIn(presession.Releasing); {
	case err != nil:
		return err
	case mayWait && len(releasing) > 0 && releasing[0].waiting == nil:
		in.awaitRelease(releasing[0])
		return nil
	case len(u.sessions)+len(u.calls) > 0 && !u.settings().Simultaneous:
		return sip.Refuse(sip.StatusBusy, "the user is in a call")
	}
	return in.inviteHandset()
}

func (in *incoming) awaitRelease(s *session) {
	e, retried := in.user.edge, false
	retry := func() {
		if retried {
			return
		}
		if retried, s.waiting = true, nil; in.tx.Answered() {
			return
		}
		if err := e.takeIncomingCall(in.tx, false); err != nil {
			e.core.refuse(in.tx, err)
		}
	}
	s.waiting = retry
	e.loop.After(releaseWait, retry)
}

func (in *incoming) newCall(access *leg) (*call, error) {
	core, err := in.user.edge.core.invitedLeg(in.tx, in.user)
	if err != nil {
		return nil, err
	}
	c := in.user.newCall(access, core)
	c.Incoming, c.Type, c.Peer = true, in.kind, cmp.Or(in.inviter.URI, in.group.URI)
	if c.identify(in.server.URI); isGroup(c.Type) { // Connect needs a group even if the server names none
		c.Group = cmp.Or(in.group.URI, c.Identity).Without("session")
	}
	return c, nil
}

// identityHeaders tell a handset who is calling.
func (in *incoming) identityHeaders() (from sip.Address, headers sip.Headers) {
	inviter := in.shownInviter()
	headers = append(in.tx.Request.Headers.Only("Subject", "Priority"), in.mode.header())
	if from = cmp.Or(in.group, inviter); from.URI != "" {
		headers.Add("P-Asserted-Identity", from.String())
	}
	if inviter.URI != "" {
		headers.Add("Referred-By", inviter.String())
	}
	if in.private {
		headers.Add("Privacy", "id")
	}
	return cmp.Or(from, sip.Anonymous), headers
}

func (in *incoming) inviteHandset() error {
	u, r := in.user, in.tx.Request
	targets, devices := u.reach()
	if len(targets) == 0 {
		return sip.Refuse(sip.StatusUnavailable, "the user has no session and is not registered")
	}
	c, err := in.newCall(u.edge.access.newLeg(u))
	if err != nil {
		return err
	}
	c.presentFocus(in.server)
	i := &invitation{call: c, to: sip.Address{URI: u.id}, targets: targets, hunting: devices}
	i.from, i.headers = in.identityHeaders()
	i.headers = append(i.headers, nextHop(r))
	if in.offer != nil && negotiate.SpeechFloor(in.offer.Media) >= 0 {
		// Not "require": the user's device may be a plain phone.
		i.headers.Add("Accept-Contact", "*;"+talkburstTag)
	}
	if err := c.startOnDemand(c.core, in.offer, i); err != nil {
		return err
	}
	if in.mode != manual {
		c.core.progress(sip.StatusProgress, c.answerHeaders(unconfirmed))
	}
	return nil
}
