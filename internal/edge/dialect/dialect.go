// Package dialect is the seam between the machines of a call and the push-to-talk
// standard that its peers speak. It reads and writes that standard's headers and
// bodies, answers the SDP of its sessions, and writes the edge's own floor messages.
//
// The floor messages that cross the edge are read by the relay, according to the
// proxy.Kind of their line. OMA PoC is the only dialect so far, so the stored
// format names none, and a restored session or call is OMA's.
package dialect

import (
	"github.com/pocedge/pocedge/internal/edge/negotiate"
	"github.com/pocedge/pocedge/sip"
	"github.com/pocedge/pocedge/tbcp"
)

// Dialect reads and writes the messages of one standard. A session or a call keeps the one that it began with.
// Its methods do no I/O, and their errors are Refusals.
type Dialect interface {
	// FeatureTags go into the edge's Contact.
	FeatureTags() sip.Params

	// ReadInvite reads a handset's INVITE. The destination is nil if that asks for a pre-established session.
	ReadInvite(r *sip.Request) (to *Destination, offer *sip.Description, err error)
	// ReadRefer reads what a handset's REFER asks of its session.
	ReadRefer(r *sip.Request) (Refer, error)
	// ReferDestination reads whom such a REFER calls.
	ReferDestination(refer Refer) (Destination, error)
	// PassedTarget returns the target of a handset's REFER as the server may be told it.
	PassedTarget(r *sip.Request, target sip.URI) sip.URI
	// InviteServer writes the INVITE toward the controlling server.
	InviteServer(out Outgoing) (Invite, error)
	// ReadAnswer adds what the server's response, with this Contact, says of a user's call.
	ReadAnswer(known Conference, user sip.URI, res *sip.Response, contact sip.URI) Conference

	// ReadIncoming reads a controlling server's INVITE, and weighs it against the called user's settings.
	ReadIncoming(r *sip.Request, settings sip.Settings) (Incoming, error)
	// InviteHandset writes the INVITE on demand toward that user, and RingHandset the headers of a re-INVITE in a session.
	InviteHandset(in Incoming, user sip.URI) Invite
	RingHandset(in Incoming) sip.Headers
	// AnswerHeaders tell the server who answers, and whether the handset itself has.
	AnswerHeaders(user sip.URI, confirmed bool) sip.Headers

	// PassedHeaders are those of a callee's response that its caller is shown.
	PassedHeaders(res *sip.Response, fromHandset bool) sip.Headers
	// ShowFocus makes the edge's Contact show a handset what the server's says of the call.
	ShowFocus(own sip.Contact, server sip.Address, c Conference) sip.Contact

	// SessionAnswer returns the lines that answer a handset's offer for its session, given what was agreed before.
	SessionAnswer(offer []sip.Media, before negotiate.Agreement) ([]sip.Media, error)
	// Preferences reads from a handset's SDP how a call ranks among its simultaneous ones.
	Preferences(lines []sip.Media) (primary, locked bool)

	// Connect returns the message that tells a session of its call. inviter is empty if it must stay unnamed.
	Connect(c Conference, inviter sip.Address, groupName string) (tbcp.Connect, error)
	// MarshalFloor returns the bytes of a floor message of the edge's own.
	MarshalFloor(ssrc uint32, m tbcp.Message) ([]byte, error)
}

// Realm is what a dialect needs to know of the operator's domain.
type Realm interface {
	Factory() sip.URI
	// IsFactory reports whether a handset's request is addressed to the conference factory.
	IsFactory(r *sip.Request) bool
	// InDomain reads the edge's own address in a handset's URI as the edge's domain.
	InDomain(uri sip.URI, r *sip.Request) sip.URI
	// MayOverride reports whether a caller may make a handset answer against its user's setting.
	MayOverride(caller sip.URI) bool
}

// Conference is what is known of the controlling server's session that a call belongs to. It is stored.
type Conference struct {
	// Identity is the session identity, once the controlling server has given it.
	Identity sip.URI
	Type     tbcp.SessionType
	Group    sip.URI
}

// IsGroup reports whether Group names one.
func (c Conference) IsGroup() bool { return isGroup(c.Type) }

func isGroup(t tbcp.SessionType) bool { return t == tbcp.SessionPrearranged || t == tbcp.SessionChat }

// Destination is whom a handset calls: a user or group, or the factory with a list.
type Destination struct {
	sip.Address
	Recipients []sip.URI
	Conference Conference
}

// Refer is what a handset's REFER asks of its session.
type Refer struct {
	// Request has the headers that the REFER embeds in its target beside its own.
	Request *sip.Request
	Target  sip.Address
	Action  ReferAction
}

// ReferAction is what to do with the target of a REFER.
type ReferAction uint8

// The actions.
const (
	CallOrAdd ReferAction = iota // call it, or add it to the call if the session is in one
	Call
	Leave
)

// Outgoing is a handset's call on its way to a controlling server.
type Outgoing struct {
	Request *sip.Request // the INVITE or REFER
	From    sip.Address  // as the edge knows the user
	To      Destination
	Private bool
}

// Incoming is a controlling server's call on its way to a user.
type Incoming struct {
	Request    *sip.Request
	Offer      *sip.Description // or nil
	Conference Conference
	Server     sip.Address // its Contact
	// Inviter and Group may each be empty.
	Inviter, Group sip.Address
	Private        bool
	Mode           AnswerMode
}

// ShownInviter is the inviter as the user may know it.
func (in Incoming) ShownInviter() sip.Address {
	if in.Private {
		return sip.Address{}
	}
	return in.Inviter
}

// AnswerMode is how a handset is to take a call.
type AnswerMode uint8

// The answer modes.
const (
	Automatic AnswerMode = iota
	Manual
	Overridden // automatic, against the user's setting if need be
)

// Invite is what a dialect puts into the edge's first INVITE.
type Invite struct {
	From, To sip.Address
	Headers  sip.Headers
	Parts    []sip.Part // besides the offer
}

// WantsPrivacy reports whether a handset's request asks that its user stay unnamed.
func WantsPrivacy(r *sip.Request) bool { return r.Private() || r.From.URI.AOR() == sip.Anonymous.URI }

// ReferTo returns the one target of a REFER.
func ReferTo(r *sip.Request) (sip.Address, error) {
	targets, err := r.Headers.Addresses("Refer-To")
	if err != nil {
		return sip.Address{}, err
	} else if len(targets) != 1 {
		return sip.Address{}, sip.Refuse(sip.StatusBadRequest, "a REFER needs one Refer-To")
	}
	return targets[0], nil
}
