// Package edge is the Participating function as a running whole. A request comes
// in and finds its user, the user's machines take it as an event, and their
// effects are carried out on the sockets, the relay and the store.
//
// To follow a request, read intake.go and dispatch.go, then step.go and effects.go.
//
// All state belongs to one sip.Loop. Nothing here takes a lock, and an idle
// session costs no goroutine.
package edge

import (
	"context"
	"errors"
	"log/slog"
	"os"
	"time"

	"github.com/pocedge/pocedge/bpf"
	"github.com/pocedge/pocedge/internal/config"
	"github.com/pocedge/pocedge/internal/edge/admission"
	"github.com/pocedge/pocedge/internal/edge/call"
	"github.com/pocedge/pocedge/internal/edge/dialect"
	"github.com/pocedge/pocedge/internal/edge/journal"
	"github.com/pocedge/pocedge/internal/edge/leg"
	"github.com/pocedge/pocedge/internal/node/store"
	"github.com/pocedge/pocedge/internal/observe"
	"github.com/pocedge/pocedge/internal/observe/event"
	"github.com/pocedge/pocedge/presession"
	"github.com/pocedge/pocedge/proxy"
	"github.com/pocedge/pocedge/sip"
)

// Options is what an Edge takes from its process.
type Options struct {
	Log   *slog.Logger
	Clock sip.Clock // nil is the system's
	// Store keeps sessions across a restart; nil keeps nothing. It is the caller's to close, after the edge.
	Store store.Store
	// Cluster is nil unless the edge is one node of several.
	Cluster Cluster
	// Memory is nil if nothing bounds the process's memory.
	Memory Memory
}

// Memory tells how near the process is to its limit. Its methods are called on any goroutine, and never wait.
type Memory interface {
	// Short is true while there is no room for new work. Exhausted is true once there is none for emergency calls either.
	Short() bool
	Exhausted() bool
}

// Edge is a running Participating function.
type Edge struct {
	config   config.Config
	log      *slog.Logger
	loop     *sip.Loop
	kernel   *bpf.Forwarder
	relay    *proxy.Relay
	journal  *journal.Journal // nil without a store
	observer *observe.Observer
	cluster  Cluster
	memory   Memory
	// background ends the name lookups when the edge closes.
	background context.Context
	cancel     context.CancelFunc

	access, core  *side
	realm         *admission.Realm
	limits        *admission.Limits
	intake        intake
	dialect       dialect.Dialect
	machines      *call.Env
	users         map[sip.URI]*user // by address of record
	sessionOwners map[dialogKey]*user
	drowsy        []*user // that are awake for an event, and may sleep after it
	scratch       scratch
	draining      bool
	recovering    int // restored calls that their servers are asked about

	// What operators see.
	started     time.Time
	attachments []bpf.Attachment
	lists       lists
}

// Start opens the edge's sockets, loads its kernel program and begins to serve.
func Start(c config.Config, options Options) (*Edge, error) {
	c, err := expand(c)
	if err != nil {
		return nil, err
	}
	accounts, err := admission.LoadAccounts(c.Users)
	if err != nil {
		return nil, err
	}
	e := &Edge{
		config: c, log: options.Log, cluster: options.Cluster, memory: options.Memory, loop: sip.NewLoop(options.Clock, options.Log),
		realm: admission.NewRealm(c, accounts), limits: admission.NewLimits(c.Limits),
		users: map[sip.URI]*user{}, sessionOwners: map[dialogKey]*user{}, lists: newLists(),
	}
	e.background, e.cancel = context.WithCancel(context.Background())
	e.started, e.dialect = e.loop.Now(), dialect.OMA(realm{e.realm, e})
	e.machines = call.NewEnv(machineTimers(c.Timers), host{e})
	if err := e.open(options); err != nil {
		return nil, errors.Join(err, e.shut())
	}
	return e, nil
}

func machineTimers(c config.Timers) call.Timers {
	return call.Timers{
		Session: c.Session, Answer: c.Answer, Failover: c.Failover,
		Floor: presession.Timers{T15: c.T15, T16: c.T16, Attempts: c.Attempts},
	}
}

func (e *Edge) open(options Options) error {
	e.journal = journal.New(journal.Config{
		Store: options.Store, Loop: e.loop, Log: e.log, Record: e.record, Closed: e.background.Done(),
		Pace: journal.Pace{Spacing: writeSpacing, Delay: writeDelay, Busy: func() bool { return e.intake.queue.Len() > 0 }},
	})
	stored, err := e.load() // before the kernel is touched, so that a bad store changes nothing there
	if err != nil {
		return err
	}
	node, _ := os.Hostname() // it cannot fail on Linux
	e.observer, err = observe.Open(e.config, observe.Options{
		Log: e.log, Now: e.loop.Now, Node: node, Methods: leg.Methods(), Limits: admission.AllLimits, Figures: e.figures, Journal: e.journal.Carry,
	})
	if err != nil {
		return err
	}
	if err := e.openMedia(options.Clock); err != nil {
		return err
	}
	err = errors.New("internal fault while starting")
	e.loop.Do(func() { // one event, so that no request is handled before its dialog is back
		failure := e.openSignalling()
		if failure == nil {
			e.journal.Replay()
			failure = e.restore(stored)
		}
		err = failure
	})
	if err == nil {
		e.journal.LoadIdle(e.restoreIdle, e.restored)
	}
	return err
}

// tell adds to the stream of events that metrics, traces, HEP, charging and the log read.
func (e *Edge) tell(what event.Event) { e.observer.Observe(what) }

// Close stops the edge and sends nothing to its peers. With a store, sessions
// and calls stay standing for the next start, and kernel flows keep running.
func (e *Edge) Close() error {
	select {
	case <-e.background.Done(): // closed already
		return nil
	default:
	}
	e.journal.Settle()
	e.loop.Close()
	for c := range e.lists.calls.All() { // their last figures
		c.floor.EndBurst(e.loop.Now())
		if e.journal.Touch(c.user.id); e.journal == nil {
			e.tell(event.CallEnded{Call: c.endedView("the edge stopped", leg.Unanswered()), Shutdown: true})
		}
	}
	if e.journal == nil {
		return errors.Join(e.observer.Close(), e.shut())
	}
	return errors.Join(e.journal.Finish(), e.shut())
}

// Abandon stops an edge whose sessions are another's by now. It stores and sends
// nothing more, and removes its kernel flows.
func (e *Edge) Abandon() error {
	e.loop.Close()
	return errors.Join(e.relay.Close(), e.kernel.Close(), e.shut())
}

func (e *Edge) shut() error {
	e.cancel()
	e.loop.Close() // first, so that closing connections does not end their sessions
	e.journal.Wait()
	_ = e.observer.Close() // Close has reported it
	for _, s := range []*side{e.access, e.core} {
		if s != nil {
			s.agent.Close()
		}
	}
	return e.closeMedia()
}

// Endpoints returns where a side listens for SIP.
func (e *Edge) Endpoints(name proxy.Side) []sip.Endpoint { return e.side(name).agent.Endpoints() }
