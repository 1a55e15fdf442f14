package controller

import (
	"slices"
	"strings"

	"github.com/pocedge/pocedge/sip"
	"github.com/pocedge/pocedge/tbcp"
)

// identityPrefix tells the identity of a call that has ended from a user's name.
const identityPrefix = "poc-session-"

func isIdentity(user string) bool { return strings.HasPrefix(user, identityPrefix) }

// call is one PoC session.
type call struct {
	server   *Controller
	identity string
	kind     tbcp.SessionType
	called   sip.URI
	group    *Group // without a URI for 1-1 and ad hoc
	// initiator may remove others, and is nil until the call has started.
	initiator    *participant
	participants []*participant
	known        map[sip.URI]bool // without a group: who has been in it or invited, and so may rejoin
	media        map[MediumID]*medium
	releasing    bool
}

// newCall makes a call that nothing refers to until its first participant is added.
func (c *Controller) newCall(kind tbcp.SessionType, called sip.URI, group *Group) *call {
	return &call{
		server: c, identity: identityPrefix + sip.NewToken(), kind: kind, called: called, group: group,
		known: map[sip.URI]bool{}, media: map[MediumID]*medium{},
	}
}

func (c *call) contact() sip.Contact {
	return sip.Contact{User: c.identity, URIParams: sip.Params(";session=" + c.kind.String()), Params: ";isfocus;+g.poc.talkburst"}
}

func (c *call) report(kind EventKind, user sip.URI) {
	c.server.report(Event{Kind: kind, Call: c.identity, User: user})
}

func (c *call) readmit(user sip.URI) error {
	if c.group.URI == "" && !c.known[user] {
		return sip.Refuse(sip.StatusForbidden, "%s was not invited to this call", user)
	}
	return c.group.admit(user)
}

func (c *call) add(p *participant) {
	if c.initiator == nil {
		c.initiator, c.server.calls[c.identity] = p, c
		if c.group.URI != "" {
			c.server.groupCalls[c.group.URI.AOR()] = c
		}
		c.report(CallStarted, c.called)
	}
	if c.group.URI == "" {
		c.known[p.user.URI] = true
	}
	c.participants = append(c.participants, p)
	c.server.participants++
}

func (c *call) inState(states ...state) []*participant {
	return slices.DeleteFunc(slices.Clone(c.participants), func(p *participant) bool { return !slices.Contains(states, p.state) })
}

// admitCaller answers a user who calls in. That makes its own invitation needless,
// and gives a caller who was still waiting somebody to talk to.
func (c *call) admitCaller(newcomer *participant) {
	for _, p := range c.inState(invited) {
		if p.user.URI == newcomer.user.URI {
			p.hangUp(nil)
		}
	}
	c.answerCallers(false)
}

// afterDeparture decides what becomes of the call. why is what to tell a caller who is left alone.
func (c *call) afterDeparture(why error) {
	present, pending := len(c.inState(calling, joined)), len(c.inState(invited))
	if present == 0 || present+pending == 1 && c.kind != tbcp.SessionChat {
		c.release(why)
	}
	for _, m := range c.media {
		m.expect()
	}
}

// release is the first stage of the call's release.
func (c *call) release(why error) {
	if c.releasing {
		return
	}
	c.releasing = true
	delete(c.server.groupCalls, c.group.URI.AOR())
	for _, m := range c.media {
		m.floor.Release()
		m.timer.Stop()
	}
	for _, p := range slices.Clone(c.participants) {
		p.hangUp(why)
	}
}

// remove is the second stage of a participant's release, and with the last one of the call's.
func (c *call) remove(p *participant) {
	c.participants = slices.DeleteFunc(c.participants, func(other *participant) bool { return other == p })
	c.server.participants--
	if len(c.participants) > 0 {
		return
	}
	for _, m := range c.media {
		m.floor.Released()
	}
	delete(c.server.calls, c.identity)
	c.report(CallEnded, c.called)
	c.server.noteIfEmpty()
}

// releaseIfInactive ends the call once T4 has fired on every floor.
func (c *call) releaseIfInactive() {
	for _, m := range c.media {
		if !m.floor.Inactive {
			return
		}
	}
	if c.initiator != nil {
		c.release(errNobody)
	}
}
