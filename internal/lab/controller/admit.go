package controller

import (
	"slices"

	"github.com/pocedge/pocedge/internal/lab/controller/floor"
	"github.com/pocedge/pocedge/sip"
	"github.com/pocedge/pocedge/tbcp"
)

// destination is what an INVITE asks for.
type destination struct {
	call     *call
	arrival  floor.Arrival
	invitees []sip.URI // only for a new call
}

// takeInvite starts or joins a call.
func (c *Controller) takeInvite(tx *sip.ServerTx) error {
	r := tx.Request
	caller := r.Asserted()
	to, err := c.resolve(r, caller.URI.AOR())
	if err != nil {
		return err
	}
	if err := c.checkRoom(1 + len(to.invitees)); err != nil {
		return err
	}
	p := to.call.newParticipant(caller, r.Flow)
	p.private, p.arrival = r.Private(), to.arrival
	if err := p.takeInvite(tx); err != nil {
		p.closeStreams()
		return err
	}
	to.call.add(p)
	if len(to.invitees) == 0 {
		to.call.admitCaller(p)
	} else {
		to.call.inviteAll(to.invitees, p, r, nil)
	}
	return nil
}

func (c *Controller) checkRoom(newcomers int) error {
	if c.participants+newcomers > maxParticipants {
		return sip.Refuse(sip.StatusServiceUnavailable, "more than %d participants in all", maxParticipants).With("Retry-After", "5")
	}
	return nil
}

func (c *Controller) resolve(r *sip.Request, caller sip.URI) (destination, error) {
	if call, ok := c.calls[r.URI.User()]; ok && !call.releasing {
		return destination{call: call}, call.readmit(caller)
	}
	if isIdentity(r.URI.User()) {
		return destination{}, sip.Refuse(sip.StatusNotFound, "the call has ended")
	}
	asked := tbcp.ParseSessionType(r.URI.Param("session"))
	group, configured := c.groups[r.URI.AOR()]
	switch {
	case configured && asked != tbcp.SessionNone && asked != group.Type:
		return destination{}, sip.Refuse(sip.StatusNotFound, "the session type of this group is %v", group.Type)
	case configured:
		return c.resolveGroup(group, caller)
	case asked == tbcp.SessionChat:
		return c.resolveGroup(&Group{URI: r.URI.AOR(), Type: tbcp.SessionChat}, caller)
	case asked == tbcp.SessionPrearranged:
		return destination{}, sip.Refuse(sip.StatusNotFound, "no such group")
	}
	users, err := recipients(r, asked)
	if err != nil {
		return destination{}, err
	}
	kind := tbcp.SessionOneToOne
	if users = others(users, caller); len(users) > 1 || asked == tbcp.SessionAdHoc {
		kind = tbcp.SessionAdHoc
	}
	return c.startCall(kind, r.URI.AOR(), &Group{}, users)
}

func (c *Controller) resolveGroup(group *Group, caller sip.URI) (destination, error) {
	if err := group.admit(caller); err != nil {
		return destination{}, err
	}
	call, running := c.groupCalls[group.URI.AOR()]
	switch {
	case running && group.Type == tbcp.SessionChat:
		return destination{call: call}, nil
	case running:
		return destination{call: call, arrival: floor.Caller}, nil
	case group.Type == tbcp.SessionChat:
		return destination{call: c.newCall(group.Type, group.URI, group)}, nil
	}
	var users []sip.URI
	for _, m := range group.Members {
		users = append(users, m.URI)
	}
	return c.startCall(group.Type, group.URI, group, others(users, caller))
}

func (c *Controller) startCall(kind tbcp.SessionType, called sip.URI, group *Group, invitees []sip.URI) (destination, error) {
	if len(invitees) == 0 {
		return destination{}, sip.Refuse(sip.StatusUnavailable, "there is nobody to invite but the caller")
	}
	return destination{c.newCall(kind, called, group), floor.Caller, invitees}, nil
}

// recipients returns the users in the request's list, or else the one in its URI.
func recipients(r *sip.Request, asked tbcp.SessionType) ([]sip.URI, error) {
	list, err := r.Part(sip.TypeResourceList)
	switch {
	case err != nil:
		return nil, err
	case list != nil:
		return sip.ParseRecipients(list.Data)
	case asked == tbcp.SessionAdHoc:
		return nil, sip.Refuse(sip.StatusBadRequest, "an ad hoc call needs a recipient list")
	case r.URI.User() == "":
		return nil, sip.Refuse(sip.StatusNotFound, "the URI names no user or group")
	}
	return []sip.URI{r.URI}, nil
}

func others(users []sip.URI, caller sip.URI) []sip.URI {
	return slices.DeleteFunc(users, func(user sip.URI) bool { return user.AOR() == caller })
}
