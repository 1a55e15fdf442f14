package edge

import (
	"cmp"
	"time"

	"github.com/pocedge/pocedge/internal/edge/negotiate"
	"github.com/pocedge/pocedge/internal/observe/trace"
	"github.com/pocedge/pocedge/proxy"
	"github.com/pocedge/pocedge/simultaneous"
	"github.com/pocedge/pocedge/sip"
	"github.com/pocedge/pocedge/tbcp"
)

// callRecord is a call as plain data, apart from its legs.
type callRecord struct {
	ID       simultaneous.CallID
	Incoming bool
	// Peer is whom the user called, or who called the user.
	Peer sip.URI
	// Identity is the session identity, once the controlling server has given it.
	Identity sip.URI
	Type     tbcp.SessionType
	Group    sip.URI
	Started  time.Time
	// Preferences are the handset's latest, to tell a change from a repeat.
	Preferences simultaneous.Preferences
	// Refer is the REFER that started the call, if one did.
	Refer requestID `json:",omitzero"`

	// These are for the charging record.
	Recipients []sip.URI `json:",omitempty"`
	Connected  time.Time // when it was answered, or zero
	Talk       [2]talk   // by the talker's side
	Restarts   int
}

// call is one PoC session through the edge.
type call struct {
	callRecord
	user         *user
	session      *session // nil on demand
	access, core *leg
	bridge       *proxy.Bridge
	relaying     bool
	ended        bool

	cause    string // why it ended, for the log
	refusal  error  // for whoever still waits for an answer when it ends
	referral *referral
	onDemand *onDemand // until the caller is answered
	watches  []*watch

	history    *trace.History
	burst      *burst    // nil while the floor is free
	requested  time.Time // when the user asked for the floor, until that is answered
	lastStored proxy.Counters
}

// newCall returns a call that holds no resources and is known to nobody until begin.
func (u *user) newCall(access, core *leg) *call {
	c := &call{user: u, session: access.session, access: access, core: core, history: u.edge.histories.New()}
	c.ID, c.Started = simultaneous.CallID(sip.NewToken()), u.edge.loop.Now()
	core.call = c
	return c
}

// begin makes the call known, as the outcome of a request on one of its legs.
func (c *call) begin(caller *leg, r *sip.Request) {
	c.history.Begin(c.Started, caller.side.name, r)
	c.user.addCall(c)
	c.join()
}

// join starts holding early packets, as soon as both legs have ports.
func (c *call) join() {
	if c.bridge == nil && c.access.media != nil && c.core.media != nil {
		c.bridge = c.user.edge.relay.Join(c.access.media, c.core.media)
	}
}

func (c *call) other(l *leg) *leg {
	if l.side == c.access.side {
		return c.core
	}
	return c.access
}

func (c *call) callee() *leg {
	if c.Incoming {
		return c.access
	}
	return c.core
}

// turnTo makes the leg of another branch the call's. Early media of the last one stops.
func (c *call) turnTo(l *leg) {
	last, u := c.callee(), c.user
	if l == last {
		return
	}
	if c.bridge != nil {
		c.bridge.Close()
	}
	if c.relaying {
		u.setGates(u.selection.Remove(u.edge.loop.Now(), c.ID))
	}
	if c.bridge, c.relaying = nil, false; c.Incoming {
		c.access = l
	} else {
		c.core = l
	}
	if !l.invitation.uses(last) {
		last.discard()
	}
	c.join()
	u.touch()
}

// startRelay forwards between the legs as they now stand.
func (c *call) startRelay() {
	c.join()
	c.updateSelection()
	c.relaying = true
	c.noteAnswer()
	c.user.touch()
	if err := c.bridge.Connect(negotiate.Pairs(c.access.agreement(), c.core.agreement())); err != nil {
		c.user.edge.log.Error("cannot relay", "call", c.ID, "error", err)
	}
}

// note records why the call is about to end. The first cause stands.
func (c *call) note(cause string, refusal error) {
	c.cause, c.refusal = cmp.Or(c.cause, cause), cmp.Or(c.refusal, refusal)
}

func (c *call) legLost(why string) { c.abort(why, nil) }

// abort ends a call from anywhere but the handset of a pre-established session.
func (c *call) abort(cause string, refusal error) {
	if c.ended {
		return
	}
	c.note(cause, refusal)
	if s := c.session; s != nil {
		c.releaseLeg(c.core)
		s.run(s.Machine.CoreReleased(c.user.edge.loop.Now()))
		return
	}
	c.stopRelay()
	c.releaseLeg(c.access)
	c.releaseLeg(c.core)
	c.free()
}

// refuse ends a call that could not be set up.
func (c *call) refuse(err error) { c.abort(sip.AsRefusal(err).Status.String(), err) }

func (c *call) finalRefusal() error { return cmp.Or[error](c.refusal, unanswered()) }

func unanswered() *sip.Refusal {
	return sip.Refuse(sip.StatusUnavailable, "the call ended before it was answered")
}

func (c *call) releaseLeg(l *leg) { l.release(c.finalRefusal()) }

// stopRelay is the first stage of release: nothing more is forwarded, and the
// call no longer counts among the user's.
func (c *call) stopRelay() {
	u := c.user
	c.ended, c.relaying = true, false
	if c.bridge != nil {
		c.bridge.Close()
	}
	u.touch() // before the charge, so that one write has both
	u.removeCall(c)
	u.setGates(u.selection.Remove(u.edge.loop.Now(), c.ID))
	c.referral.fail(c.finalRefusal())
	c.endWatches()
	u.edge.log.Info("call ended", "call", c.ID, "user", u.id, "peer", brief(c.Peer.AOR()), "cause", c.cause)
}

// free is the second stage of release.
func (c *call) free() {
	c.core.closeMedia()
	if c.session == nil {
		c.access.closeMedia()
	}
	c.access.call, c.core.call = nil, nil
	c.user.tidy()
}

// identify takes the session identity and type from the controlling server's Contact.
func (c *call) identify(contact sip.URI) {
	c.Identity = contact.Without()
	c.Type = cmp.Or(tbcp.ParseSessionType(contact.Param("session")), c.Type)
}

// identifyBy takes what a server's response says of the handset's call. The group is the one that it
// asserts, since the handset may have named a session identity or an alias (clause 6.3.5.2.1).
func (c *call) identifyBy(res *sip.Response, contact sip.URI) {
	var asserted sip.URI
	if _, found := res.Headers.Address("P-Asserted-Identity"); found {
		asserted = res.Asserted().URI
	}
	c.Type = cmp.Or(tbcp.ParseSessionType(asserted.Param("session")), c.Type)
	c.identify(contact)
	if isGroup(c.Type) && asserted != "" && asserted.AOR() != c.Identity.AOR() && asserted.AOR() != c.user.id {
		c.Group = asserted.Without("session")
	}
}

// affinity is the same for all calls that must meet at one server.
func (c *call) affinity(called sip.URI) string {
	if isGroup(c.Type) {
		return string(called.AOR())
	}
	return string(c.ID)
}

func isGroup(t tbcp.SessionType) bool { return t == tbcp.SessionPrearranged || t == tbcp.SessionChat }

// isNamed reports whether a handset means this call by uri.
func (c *call) isNamed(uri sip.URI) bool {
	aor := uri.AOR()
	return aor == c.Identity.AOR() || aor == c.Group.AOR() || aor == c.Peer.AOR() || uri.User() == c.access.Dialog.Contact.User
}
