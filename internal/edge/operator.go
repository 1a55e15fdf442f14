package edge

import (
	"cmp"
	"context"
	"net/http"
	"time"

	"github.com/prometheus/client_golang/prometheus"

	"github.com/pocedge/pocedge/internal/admin/api"
	"github.com/pocedge/pocedge/internal/edge/admission"
	"github.com/pocedge/pocedge/internal/edge/roster"
	"github.com/pocedge/pocedge/internal/observe"
	"github.com/pocedge/pocedge/presession"
	"github.com/pocedge/pocedge/sip"
)

// This file is what the admin port asks of an edge. Its exported methods are called off the loop.

// loadWait ends before the admin port gives up on a request.
const loadWait = 5 * time.Second

var (
	errLoading   = &api.Error{Status: http.StatusServiceUnavailable, Message: "the stored sessions are still being read; try again"}
	errStopped   = &api.Error{Status: http.StatusServiceUnavailable, Message: "the edge has stopped"}
	errNoCall    = &api.Error{Status: http.StatusNotFound, Message: "no such call"}
	errNoSession = &api.Error{Status: http.StatusNotFound, Message: "no such session"}
)

// Status returns the edge at a glance. The node's name and version are left to the caller.
func (e *Edge) Status() (api.Status, error) {
	figures, err := e.figures()
	return figures.Status, err
}

// Metrics returns the edge's metrics, to be registered.
func (e *Edge) Metrics() prometheus.Collector { return e.observer.Metrics() }

func (e *Edge) figures() (f observe.Figures, err error) {
	if err := e.Alive(); err != nil { // a stuck loop may hold the relay's locks
		return f, err
	}
	s, stats := &f.Status, e.relay.Stats()
	f.Status, f.MediaSockets = api.NewStatus(api.Serving), stats.Sockets
	s.Started, s.Packets = e.started.UTC(), api.Packets{Kernel: stats.KernelPackets, User: stats.UserPackets}
	s.Drops, s.Punts, s.KernelFlows, s.KernelMissingFlows = stats.Drops, stats.Punts, stats.KernelFlows, stats.UserFlows
	e.observer.AddDrops(s.Drops)
	for _, a := range e.attachments {
		s.Fastpath = append(s.Fastpath, api.Interface{Interface: a.Interface, Mode: a.Mode.String(), Reason: a.Reason})
	}
	err = e.do(func() {
		n, calls := e.lists.counts, e.lists.calls.Len()
		s.Sessions = api.SessionCounts{
			Total:    e.lists.sessions.Len(),
			NotInUse: int(n.inState[presession.NotInUse]), InUse: int(n.inState[presession.InUse]), Releasing: int(n.inState[presession.Releasing]),
		}
		s.Calls = api.CallCounts{Total: calls, Setup: calls - int(n.connected), Connected: int(n.connected), Talking: int(n.talking)}
		s.Registrations, s.Loading = int(n.bindings), e.journal.Loading()
		s.Controllers, s.Proxies = e.viewServers()
		f.StoreWrites, f.StoreFailing = e.journal.Writes(), e.journal.Failure() != nil
		if err := e.ready(); err != nil {
			s.Reason = err.Error()
		}
		if e.draining {
			if s.State = api.Draining; s.Sessions.Total+s.Calls.Total == 0 && !s.Loading {
				s.State = api.Drained
			}
		}
	})
	s.Ready = s.Reason == ""
	return f, err
}

// names reads users as an operator types them.
func (e *Edge) names() roster.Names {
	return roster.Names{MaxLength: admission.MaxIdentity, Domain: func() (domain string, err error) {
		err = e.do(func() { domain = e.realm.Domain() })
		return domain, err
	}}
}

// Sessions returns a page of sessions.
func (e *Edge) Sessions(q api.Query) (list api.Sessions, err error) {
	f, err := e.names().Filter(q)
	if err != nil {
		return list, err
	}
	sessions, err := e.sessionsOf(f.User)
	if err != nil {
		return list, err
	}
	fits := func(s listedSession) bool {
		return (q.State == "" || q.State == sessionStates[s.state()]) && f.Takes(string(s.ports.user.id), s.name)
	}
	list.Sessions, list.Next, err = roster.Page(e.do, sessions, q, fits, func(s listedSession) api.Session { return sessionView(s.session()) })
	return list, err
}

// sessionsOf returns the list of one user's sessions, or with no id that of all.
func (e *Edge) sessionsOf(id sip.URI) (*roster.Index[listedSession], error) {
	if id == "" {
		return e.lists.sessions, e.awaitSessions()
	}
	own := roster.NewIndex[listedSession]()
	return own, e.do(func() {
		if u := e.find(id); u != nil {
			for _, s := range u.sessions {
				listSession(own, s)
			}
		}
	})
}

// awaitSessions keeps an operator from taking a part of the sessions for all.
func (e *Edge) awaitSessions() error {
	select {
	case <-e.journal.Loaded():
		return nil
	case <-time.After(loadWait):
		return errLoading
	}
}

// Calls returns a page of standing calls, or of those that have lately ended.
func (e *Edge) Calls(q api.Query) (list api.Calls, err error) {
	f, err := e.names().Filter(q)
	if err != nil {
		return list, err
	}
	if q.State == api.Ended {
		list.Calls, list.Next, err = e.lists.ended.Page(e.do, q, f)
		return list, err
	}
	fits := func(c *activeCall) bool {
		inState := q.State == "" || q.State == c.shownState() || q.State == api.Talking && c.floor.Burst != nil
		return inState && f.Takes(string(c.user.id), string(c.Peer), string(c.Group), string(c.ID))
	}
	list.Calls, list.Next, err = roster.Page(e.do, e.lists.calls, q, fits, (*activeCall).view)
	return list, err
}

// Ladder returns a call, standing or lately ended, with its history.
func (e *Edge) Ladder(id string) (ladder api.Ladder, err error) {
	found := false
	err = e.do(func() {
		if c, standing := e.lists.calls.Find(id); standing {
			ladder.Call, found = c.view(), true
		} else {
			ladder.Call, found = e.lists.ended.Find(id)
		}
	})
	if !found {
		return ladder, cmp.Or[error](err, errNoCall)
	}
	ladder.Events, ladder.Omitted = e.observer.History(id)
	return ladder, nil
}

// Trace passes on a user's messages, and with media every datagram, until ctx
// ends, take fails or the edge closes. take is also told whether more are waiting.
func (e *Edge) Trace(ctx context.Context, name string, media bool, take func(event api.Event, more bool) error) error {
	id, err := e.names().User(name)
	if err != nil {
		return err
	}
	bind := func() {
		if u := e.find(id); u != nil {
			for _, l := range u.legs() {
				portsOf(&l.Machine).tellBound()
			}
		}
	}
	return e.observer.Trace(ctx, observe.Trace{Relay: e.relay, User: id, Media: media, Take: take, Bind: func() error { return e.do(bind) }})
}

// Hangup ends a call, and leaves its session standing.
func (e *Edge) Hangup(id string) error {
	return end(e, e.lists.calls, id, errNoCall, func(c *activeCall) {
		e.step(c.user.id, func(*user) {
			c.Abort("hung up by the operator", sip.Refuse(sip.StatusUnavailable, "the operator ended the call"))
		})
	})
}

// Release ends a session and its call.
func (e *Edge) Release(id string) error {
	if err := e.awaitSessions(); err != nil {
		return err
	}
	return end(e, e.lists.sessions, id, errNoSession, func(listed listedSession) {
		s := listed.session()
		e.step(s.Leg.User, func(*user) { s.Release("released by the operator") })
	})
}

// end returns once the end is stored, so that a crash cannot undo what the operator was told.
func end[T any](e *Edge, x *roster.Index[T], id string, missing error, finish func(T)) error {
	err := e.do(func() {
		if found, ok := x.Find(id); ok {
			finish(found)
			missing = nil
		}
	})
	if err != nil {
		return err
	}
	e.journal.Settle()
	return missing
}
