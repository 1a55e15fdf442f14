// Package handset is a PoC client: the sockets, dialogs and clocks around the
// machines of package client.
//
// Everything runs on one sip.Loop. The exported methods may be called from any
// other goroutine, and what comes of them is read with [Handset.Next].
package handset

import (
	"cmp"
	"context"
	"crypto/tls"
	"errors"
	"fmt"
	"log/slog"
	"net"
	"net/netip"
	"slices"
	"strings"
	"time"

	"github.com/pocedge/pocedge/internal/host/terminal"
	"github.com/pocedge/pocedge/sip"
)

const (
	product    = "PoC-client/OMA1.0 pocedge"
	featureTag = ";+g.poc.talkburst"
	allowed    = "INVITE, ACK, CANCEL, BYE, OPTIONS, UPDATE, NOTIFY"
	// closeTimeout is how long Close waits for answers: enough for three repeats of a lost BYE.
	closeTimeout = 4 * time.Second
)

var (
	supported       = []string{"timer", "norefersub", "answermode"}
	supportedHeader = sip.Header{Name: "Supported", Value: strings.Join(supported, ", ")}
)

// Handset is one user's device, with any number of pre-established sessions.
type Handset struct {
	config Config
	loop   *sip.Loop
	agent  *sip.Agent
	flow   sip.Flow
	inbox  inbox

	// Owned by the loop.
	sessions    []*Session
	opened      int
	publication publication
}

// Start opens the handset's SIP port and publishes its settings, if they are not the usual ones.
func Start(ctx context.Context, config Config) (*Handset, error) {
	h := &Handset{config: config.withDefaults(), loop: sip.NewLoop(nil, slog.Default()), inbox: inbox{arrived: make(chan struct{}, 1)}}
	var err error
	h.loop.Do(func() { err = h.config.Within(h.listen) })
	if err != nil {
		h.loop.Close()
		return nil, fmt.Errorf("cannot reach %s: %w", config.Edge, err)
	}
	if h.config.Answer == AnswerManual || h.config.Simultaneous {
		if err := h.await(ctx, h.publish); err != nil {
			h.Close()
			return nil, fmt.Errorf("cannot publish the settings: %w", h.explain(ctx, err))
		}
	}
	return h, nil
}

func (h *Handset) listen() error {
	remote, err := net.ResolveUDPAddr("udp", h.config.Edge.address())
	if err != nil {
		return err
	}
	if !h.config.Local.IsValid() {
		route, err := net.DialUDP("udp", nil, remote) // sends nothing
		if err != nil {
			return err
		}
		defer route.Close()
		h.config.Local = addressOf(route).Addr()
	}
	h.agent, err = bind(h, func(local netip.AddrPort) (*sip.Agent, error) {
		return sip.Listen(h.loop, sip.Config{
			Listen: []sip.Endpoint{{Transport: h.config.Edge.Transport, Addr: local}},
			TLS:    h.config.TLS, Product: product, Handle: h.handle, Tap: h.tapSIP,
		})
	})
	if err == nil {
		h.flow = sip.Flow{
			Transport: h.config.Edge.Transport, ServerName: h.config.Edge.Host,
			Local: h.agent.Endpoints()[0].Addr, Remote: unmapped(remote.AddrPort()),
		}
	}
	return err
}

func (h *Handset) tapSIP(flow sip.Flow, sent bool, data []byte) {
	if sent {
		h.config.Tap(Datagram{From: flow.Local, To: flow.Remote, Payload: data})
	} else {
		h.config.Tap(Datagram{From: flow.Remote, To: flow.Local, Payload: data})
	}
}

// Close ends the sessions, withdraws the settings and closes the sockets. The
// error says that the edge did not agree; the handset is closed all the same.
func (h *Handset) Close() error {
	ctx, cancel := context.WithTimeoutCause(context.Background(), closeTimeout, errUnreachable)
	defer cancel()
	err := h.await(ctx, func(done func(error)) {
		var first error
		waiting := len(h.sessions) + 1
		answered := func(err error) {
			if first, waiting = cmp.Or(first, err), waiting-1; waiting == 0 {
				done(first)
			}
		}
		for _, s := range slices.Clone(h.sessions) {
			s.hangUp(answered)
		}
		h.unpublish(answered)
	})
	h.agent.Close()
	h.loop.Close()
	if err != nil {
		return fmt.Errorf("closing: %w", err)
	}
	return nil
}

// await runs start on the loop and waits until something there calls done.
func (h *Handset) await(ctx context.Context, start func(done func(error))) error {
	result := make(chan error, 1)
	h.loop.Post(func() {
		start(func(err error) {
			select {
			case result <- err:
			default:
			}
		})
	})
	select {
	case err := <-result:
		return err
	case <-ctx.Done():
		return context.Cause(ctx)
	}
}

// explain adds to a failed first request what a SIP status cannot say.
func (h *Handset) explain(ctx context.Context, err error) error {
	edge := h.config.Edge
	switch {
	case errors.Is(ctx.Err(), context.DeadlineExceeded):
		return fmt.Errorf("no answer from %s", edge)
	case !errors.Is(err, errUnreachable):
		return err
	case edge.Transport == sip.UDP:
		return fmt.Errorf("no answer from %s", edge)
	}
	// A transaction only says that it could not send. Connecting once more tells why.
	dial := new(net.Dialer).DialContext
	if edge.Transport == sip.TLS {
		dial = (&tls.Dialer{Config: h.config.TLS}).DialContext
	}
	conn, cause := dial(ctx, "tcp", edge.address())
	if cause != nil {
		return fmt.Errorf("cannot reach %s: %s", edge, terminal.Printable(cause.Error()))
	}
	conn.Close()
	return fmt.Errorf("no answer from %s", edge)
}

// handle takes a request from the network.
func (h *Handset) handle(tx *sip.ServerTx) {
	r := tx.Request
	i := slices.IndexFunc(h.sessions, func(s *Session) bool { return s.dialog.ID() == r.DialogID() })
	switch err := r.CheckRequire(supported...); {
	case err != nil:
		tx.Refuse(err)
	case r.InDialog() && i >= 0:
		h.sessions[i].handle(tx)
	case r.InDialog():
		tx.Refuse(sip.Refuse(sip.StatusNoSuchCall, "no such session"))
	case r.Method == sip.Invite:
		tx.Refuse(sip.Refuse(sip.StatusBusy, "this handset takes calls only on its pre-established sessions"))
	default:
		answerOther(tx)
	}
}

func answerOther(tx *sip.ServerTx) {
	status := sip.StatusMethodNotAllowed
	if tx.Request.Method == sip.Options {
		status = sip.StatusOK
	}
	tx.Respond(sip.NewResponse(status, sip.Header{Name: "Allow", Value: allowed}, supportedHeader))
}

func addressOf(conn *net.UDPConn) netip.AddrPort {
	return unmapped(conn.LocalAddr().(*net.UDPAddr).AddrPort())
}

func unmapped(addr netip.AddrPort) netip.AddrPort {
	return netip.AddrPortFrom(addr.Addr().Unmap(), addr.Port())
}
