package call_test

import (
	"slices"
	"strings"
	"testing"
	"time"

	"github.com/pocedge/pocedge/internal/edge/call"
	"github.com/pocedge/pocedge/internal/edge/dialect"
	"github.com/pocedge/pocedge/internal/edge/leg"
	"github.com/pocedge/pocedge/internal/testkit/legtest"
	"github.com/pocedge/pocedge/internal/testkit/script"
	"github.com/pocedge/pocedge/presession"
	"github.com/pocedge/pocedge/sip"
)

const alice sip.URI = "sip:alice@example.com"

var timers = call.Timers{
	Session: 1800 * time.Second, Answer: 30 * time.Second, Failover: 2 * time.Second,
	Floor: presession.Timers{T15: 10 * time.Second, T16: 20 * time.Second, Attempts: 2},
}

// TestScripts plays the calls and the session of one user. Package legtest has the lines of
// their peers, and lines_test.go the others. The user's devices are handset, phone and tablet.
func TestScripts(t *testing.T) {
	script.Run(t, "testdata/*.txt", func(t *testing.T) script.Machine {
		u := &user{t: t, host: newHost(), dialect: dialect.OMA(realm{})}
		u.env = call.NewEnv(timers, u.host)
		u.stage = legtest.NewStage(t, u, &u.env.Step)
		u.host.stage = u.stage
		return u.stage.Play
	})
}

// user is the legtest.Subject. It has the least of the edge that brings an event to a machine.
type user struct {
	t       *testing.T
	stage   *legtest.Stage
	host    *host
	env     *call.Env
	dialect dialect.Dialect

	session       *call.Session // or nil
	call          *call.Call    // the latest, which may be over
	listed        bool          // it is between AddCall and RemoveCall
	joined        bool          // it is between HoldMedia and StopRelay
	subscriptions []*call.Subscription
	reported      []reportedState
}

// Stray takes an INVITE with the word "session" for one. A server's INVITE goes to the session if there is one.
func (u *user) Stray(in *leg.Inbound, line script.Event) error {
	r := in.Request
	switch i := slices.IndexFunc(u.subscriptions, func(s *call.Subscription) bool { return s.Dialog.ID() == r.DialogID() }); {
	case i >= 0:
		return u.subscriptions[i].Request(in)
	case r.InDialog():
		return leg.ErrNoDialog
	case r.Method == sip.Invite && strings.HasPrefix(line.Verb, "server"):
		return u.takeCall(in)
	case r.Method == sip.Invite:
		to, offer, err := u.dialect.ReadInvite(r)
		if err != nil {
			return err
		} else if line.Has("session") {
			return u.env.OpenSession(u.dialect, in, sip.Address{URI: alice}, offer)
		}
		return u.env.CallServer(u.dialect, in, sip.Address{URI: alice}, *to, offer)
	case u.listed:
		return u.call.Request(in)
	}
	return u.session.Refer(in)
}

func (u *user) takeCall(in *leg.Inbound) error {
	incoming, err := u.dialect.ReadIncoming(in.Request, sip.Settings{})
	if err != nil {
		return err
	} else if u.session != nil {
		return u.session.Invite(in, incoming)
	}
	return u.env.CallHandset(u.dialect, in, incoming, alice, call.Locations{List: slices.Clone(u.host.devices), Devices: true})
}

func legOf(l *leg.Machine) *call.Leg { return l.Ports.(ports).leg }

func (u *user) Request(l *leg.Machine, in *leg.Inbound) error { return legOf(l).Request(in) }
func (u *user) Ack(l *leg.Machine, ack *sip.Request)          { legOf(l).Ack(ack) }

func (u *user) Prack(early *leg.EarlyDialog, in *leg.Inbound) error {
	return legOf(early.Leg).Prack(early, in)
}

func (u *user) Response(l *leg.Machine, out *leg.Outbound, res *sip.Response) {
	legOf(l).Response(out, res)
}

func (u *user) Cancel(l *leg.Machine, in *leg.Inbound, reason sip.Headers) {
	legOf(l).Cancel(in, reason)
}

func (u *user) Deadline() (due time.Time) {
	if u.session != nil {
		due = u.session.Deadline()
	}
	if u.listed {
		due = leg.Earliest(due, u.call.Deadline())
	}
	return due
}

func (u *user) Expire() {
	if u.session != nil {
		u.session.Expire()
	}
	if u.listed {
		u.call.Expire()
	}
}
