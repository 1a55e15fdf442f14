package edge

import (
	"cmp"
	"net/http"
	"net/url"
	"slices"
	"strings"

	"github.com/pocedge/pocedge/internal/admin/api"
	"github.com/pocedge/pocedge/internal/observe/trace"
	"github.com/pocedge/pocedge/presession"
	"github.com/pocedge/pocedge/sip"
)

// This file is what the admin port asks of an edge. Its exported methods are called off the loop.

var (
	errStopped   = &api.Error{Status: http.StatusServiceUnavailable, Message: "the edge has stopped"}
	errNoCall    = &api.Error{Status: http.StatusNotFound, Message: "no such call"}
	errNoSession = &api.Error{Status: http.StatusNotFound, Message: "no such session"}
)

func badRequest(message string) error {
	return &api.Error{Status: http.StatusBadRequest, Message: message}
}

// Status returns the edge at a glance. The node's name and version are left to the caller.
func (e *Edge) Status() (api.Status, error) {
	if err := e.Alive(); err != nil { // a stuck loop may hold the relay's locks
		return api.Status{}, err
	}
	s, stats := api.NewStatus(api.Serving), e.relay.Stats()
	s.Started, s.Packets = e.started.UTC(), api.Packets{Kernel: stats.KernelPackets, User: stats.UserPackets}
	s.Drops, s.Punts, s.KernelFlows, s.KernelMissingFlows = stats.Drops, stats.Punts, stats.KernelFlows, stats.UserFlows
	e.metrics.addDrops(s.Drops)
	for _, a := range e.attachments {
		s.Fastpath = append(s.Fastpath, api.Interface{Interface: a.Interface, Mode: a.Mode.String(), Reason: a.Reason})
	}
	err := e.do(func() {
		r := &e.roster
		s.Sessions = api.SessionCounts{
			Total: r.sessions.len(), NotInUse: r.inState[presession.NotInUse], InUse: r.inState[presession.InUse], Releasing: r.inState[presession.Releasing],
		}
		s.Calls = api.CallCounts{Total: r.calls.len(), Setup: r.calls.len() - r.connected, Connected: r.connected, Talking: r.talking}
		s.Registrations = r.bindings
		s.Controllers, s.Proxies = e.viewServers()
		if err := e.ready(); err != nil {
			s.Reason = err.Error()
		}
		if e.draining {
			if s.State = api.Draining; s.Sessions.Total+s.Calls.Total == 0 {
				s.State = api.Drained
			}
		}
	})
	s.Ready = s.Reason == ""
	return s, err
}

// userNamed reads a user as an operator types one.
func (e *Edge) userNamed(name string) (id sip.URI, err error) {
	name = strings.Trim(name, " \t<>")
	switch scheme := sip.URI(name).Scheme(); {
	case strings.Contains(name, ":") && slices.Contains([]string{"sip", "sips", "tel"}, scheme):
	case strings.Contains(name, "@"):
		name = "sip:" + name
	default:
		if err := e.do(func() { name = string(sip.NewURI(name, e.domain())) }); err != nil {
			return "", err
		}
	}
	if id, err = sip.ParseURI(name); err != nil || id.User() == "" || len(id) > maxIdentity {
		return "", badRequest("user must be a name, name@domain, or a sip or tel URI")
	}
	return id.AOR(), nil
}

// filter is a query's choice of users.
type filter struct {
	user   sip.URI
	search string // in lower case
}

func (e *Edge) newFilter(q api.Query) (f filter, err error) {
	if f.search = strings.ToLower(strings.TrimSpace(q.Search)); q.User != "" {
		f.user, err = e.userNamed(q.User)
	}
	return f, err
}

func (f filter) takes(user string, others ...string) bool {
	return (f.user == "" || string(f.user) == user) && (f.search == "" || f.finds(user) || slices.ContainsFunc(others, f.finds))
}

func (f filter) finds(text string) bool {
	if strings.Contains(strings.ToLower(text), f.search) {
		return true
	} else if !strings.Contains(text, "%") {
		return false
	}
	decoded, _ := url.PathUnescape(text) // empty if it is no escape
	return strings.Contains(strings.ToLower(decoded), f.search)
}

// Sessions returns a page of sessions.
func (e *Edge) Sessions(q api.Query) (list api.Sessions, err error) {
	f, err := e.newFilter(q)
	if err != nil {
		return list, err
	}
	fits := func(s *session) bool {
		return (q.State == "" || q.State == sessionStates[s.Machine.State]) && f.takes(string(s.leg.user.id), s.Owner.Name)
	}
	list.Sessions, list.Next, err = page(e, e.roster.sessions, q, fits, (*session).view)
	return list, err
}

// Calls returns a page of standing calls, or of those that have lately ended.
func (e *Edge) Calls(q api.Query) (list api.Calls, err error) {
	f, err := e.newFilter(q)
	if err != nil {
		return list, err
	}
	if q.State == api.Ended {
		fits := func(c *endedCall) bool { return f.takes(c.view.User, c.view.Peer, c.view.Group, c.view.ID) }
		list.Calls, list.Next, err = page(e, e.roster.ended, q, fits, func(c *endedCall) api.Call { return c.view })
		return list, err
	}
	fits := func(c *call) bool {
		inState := q.State == "" || q.State == c.state() || q.State == api.Talking && c.burst != nil
		return inState && f.takes(string(c.user.id), string(c.Peer), string(c.Group), string(c.ID))
	}
	list.Calls, list.Next, err = page(e, e.roster.calls, q, fits, (*call).view)
	return list, err
}

// Ladder returns a call, standing or lately ended, with its history.
func (e *Edge) Ladder(id string) (ladder api.Ladder, err error) {
	var history *trace.History
	err = e.do(func() {
		if c, ok := e.roster.calls.find(id); ok {
			ladder.Call, history = c.view(), c.history
		} else if c, ok := e.roster.ended.find(id); ok {
			ladder.Call, history = c.view, c.history
		}
	})
	if history == nil {
		return ladder, cmp.Or[error](err, errNoCall)
	}
	ladder.Events, ladder.Omitted = history.Events()
	return ladder, nil
}

// Hangup ends a call, and leaves its session standing.
func (e *Edge) Hangup(id string) error {
	return end(e, e.roster.calls, id, errNoCall, func(c *call) {
		c.abort("hung up by the operator", sip.Refuse(sip.StatusUnavailable, "the operator ended the call"))
	})
}

// Release ends a session and its call.
func (e *Edge) Release(id string) error {
	return end(e, e.roster.sessions, id, errNoSession, func(s *session) {
		s.leg.release(nil)
		s.stop("released by the operator")
	})
}

// end returns once the end is stored, so that a crash cannot undo what the operator was told.
func end[T any](e *Edge, x index[T], id string, missing error, finish func(T)) error {
	err := e.do(func() {
		if found, ok := x.find(id); ok {
			finish(found)
			missing = nil
		}
	})
	if err != nil {
		return err
	}
	e.journal.settle()
	return missing
}
