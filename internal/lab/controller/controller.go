// Package controller is the Controlling function of push-to-talk, for labs,
// probes and benchmarks: a SIP focus that arbitrates the floors of its calls
// and copies each talker's media to the listeners.
//
// The rules of the floor are in package floor. This package is the shell around
// them, and all its state belongs to one sip.Loop.
package controller

import (
	"context"
	"errors"
	"fmt"
	"maps"
	"net/netip"
	"slices"
	"strings"
	"sync"
	"time"

	"github.com/pocedge/pocedge/internal/lab/controller/floor"
	"github.com/pocedge/pocedge/sip"
)

const (
	// maxParticipants keeps the sockets of all calls within a usual descriptor limit.
	maxParticipants = 3000
	// closeTimeout is how long Close waits for its BYEs to be answered.
	closeTimeout = time.Second

	allowed = "INVITE, ACK, CANCEL, BYE, OPTIONS, UPDATE, REFER"
)

var (
	// supportedAsClient lacks timer, with which an invited user could leave the refreshing to us (RFC 4028 section 9).
	supportedAsClient = []string{"recipient-list-invite", "norefersub", "multiple-refer", "answermode", "pref"}
	supported         = append([]string{"timer"}, supportedAsClient...)
)

// Controller is a running server.
type Controller struct {
	config Config
	loop   *sip.Loop
	agent  *sip.Agent
	edge   sip.Flow
	groups map[sip.URI]*Group // by address of record

	calls        map[string]*call  // by identity, until the second stage of release
	groupCalls   map[sip.URI]*call // by address of record, until the first
	dialogs      map[sip.DialogID]*participant
	sockets      map[netip.AddrPort]*socket
	participants int
	emptied      chan struct{} // set by Close, which waits on it for the last call to end

	dropsMu sync.Mutex
	drops   map[DropReason]int
}

// Start opens the listeners and serves until Close. ctx bounds the lookup of config.Edge.
func Start(ctx context.Context, config Config) (*Controller, error) {
	if slices.ContainsFunc(config.SIP, func(e sip.Endpoint) bool { return e.Transport == sip.TLS }) {
		return nil, errors.New("the controller listens on udp:// and tcp:// only")
	}
	if config.Within == nil {
		config.Within = func(open func() error) error { return open() }
	}
	c := &Controller{
		config: config, loop: sip.NewLoop(config.clock, config.Log), groups: map[sip.URI]*Group{},
		calls: map[string]*call{}, groupCalls: map[sip.URI]*call{}, dialogs: map[sip.DialogID]*participant{},
		sockets: map[netip.AddrPort]*socket{}, drops: map[DropReason]int{},
	}
	for _, group := range config.Groups {
		c.groups[group.URI.AOR()] = &group
	}
	var err error
	c.loop.Do(func() { err = config.Within(func() error { return c.listen(ctx) }) })
	if err != nil {
		c.loop.Close()
		return nil, err
	}
	if len(config.Trusted) == 0 && slices.ContainsFunc(config.SIP, func(e sip.Endpoint) bool { return !e.Addr.Addr().IsLoopback() }) {
		config.Log.Warn("anybody who can reach this server may call under any name; set trusted")
	}
	if config.Floor.T1 > floor.MaxT1 {
		config.Log.Warn(fmt.Sprintf("t1 is above the limit of %s in clause 9.2.1; a lost Release blocks the floor that long", floor.MaxT1), "t1", config.Floor.T1)
	}
	return c, nil
}

func (c *Controller) listen(ctx context.Context) (err error) {
	c.agent, err = sip.Listen(c.loop, sip.Config{
		Listen: c.config.SIP, Product: "PoC-serv/OMA1.0 pocedge", Handle: c.handle,
		Tap:     func(flow sip.Flow, sent bool, data []byte) { c.tap(SIP, flow.Local, flow.Remote, sent, data) },
		Dropped: func(reason sip.Drop) { c.drop(DropReason(reason), 1) },
	})
	if err != nil || c.config.Edge == "" {
		return err
	}
	if c.edge, err = c.agent.Locate(ctx, c.config.Edge); err != nil {
		c.agent.Close()
		return fmt.Errorf("finding the edge %s: %w", c.config.Edge, err)
	}
	return nil
}

// Endpoints returns the SIP listeners as they were bound.
func (c *Controller) Endpoints() []sip.Endpoint { return c.agent.Endpoints() }

// Drops counts the datagrams that went nowhere.
func (c *Controller) Drops() map[DropReason]int {
	c.dropsMu.Lock()
	defer c.dropsMu.Unlock()
	return maps.Clone(c.drops)
}

// Close ends every call and stops the controller.
func (c *Controller) Close() {
	emptied, running := make(chan struct{}, 1), false
	c.loop.Do(func() {
		c.emptied, running = emptied, true
		for _, call := range c.calls {
			call.release(sip.Refuse(sip.StatusServiceUnavailable, "the server is stopping"))
		}
		c.noteIfEmpty()
	})
	if !running {
		return
	}
	select {
	case <-emptied:
	case <-time.After(closeTimeout):
	}
	c.loop.Do(func() {
		c.agent.Close()
		for _, s := range c.sockets {
			s.close()
		}
	})
	c.loop.Close()
}

func (c *Controller) noteIfEmpty() {
	if len(c.calls) == 0 {
		select {
		case c.emptied <- struct{}{}:
		default:
		}
	}
}

func (c *Controller) handle(tx *sip.ServerTx) {
	r := tx.Request
	source := r.Flow.Remote.Addr()
	if len(c.config.Trusted) > 0 && !slices.ContainsFunc(c.config.Trusted, func(p netip.Prefix) bool { return p.Contains(source) }) {
		tx.Dismiss(sip.Refuse(sip.StatusForbidden, "%s is not trusted", source))
	} else if err := c.serve(tx); err != nil {
		c.config.Log.Info("refused", "method", r.Method, "uri", r.URI, "why", err)
		tx.Refuse(err)
	}
}

func (c *Controller) serve(tx *sip.ServerTx) error {
	r := tx.Request
	if err := r.CheckRequire(supported...); err != nil {
		return err
	}
	switch {
	case r.InDialog():
		p, ok := c.dialogs[r.DialogID()]
		if !ok {
			return sip.Refuse(sip.StatusNoSuchCall, "no such dialog")
		}
		return p.serve(tx)
	case c.emptied != nil:
		return sip.Refuse(sip.StatusServiceUnavailable, "the server is stopping")
	case r.Method == sip.Invite:
		return c.takeInvite(tx)
	case r.Method == sip.Bye, r.Method == sip.Update, r.Method == sip.Refer:
		return sip.Refuse(sip.StatusNoSuchCall, "%s is taken only inside a call", r.Method)
	}
	return serveOther(tx)
}

// serveOther answers the requests that change nothing, in or outside a dialog.
func serveOther(tx *sip.ServerTx) error {
	if method := tx.Request.Method; method != sip.Options {
		return sip.Refuse(sip.StatusMethodNotAllowed, "%s is not supported", method).With("Allow", allowed)
	}
	tx.Respond(sip.NewResponse(sip.StatusOK, capabilities(supported)...))
	return nil
}

func capabilities(options []string) sip.Headers {
	return sip.Headers{{Name: "Allow", Value: allowed}, {Name: "Supported", Value: strings.Join(options, ", ")}}
}
