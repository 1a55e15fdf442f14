// Package demo plays a short scenario of push-to-talk through a real edge: three
// handsets and a controller in this process, and the edge as its child. It shows
// what crossed the wire and checks what was heard.
package demo

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"io"
	"time"

	"github.com/pocedge/pocedge/internal/lab/controller"
	"github.com/pocedge/pocedge/internal/observe/capture"
	"github.com/pocedge/pocedge/sip"
	"github.com/pocedge/pocedge/tbcp"
)

// waitTimeout is far above the scenario's length, for a machine that is very busy.
const waitTimeout = 45 * time.Second

const (
	domain  = "poc.example"
	factory = "sip:factory@" + domain
	group   = "sip:crew@" + domain
)

// Options shape a run.
type Options struct {
	Program  string // the pocedge binary
	Loopback bool   // use no namespaces, even with the privilege
	Out      io.Writer
	Colour   bool
	Pcap     io.Writer // if set, takes a capture, also of a run that fails

	// lose lets a test make a handset miss datagrams.
	lose func(user string, payload []byte) bool
}

// Run plays the demo. It fails if the scenario stalls or the audio heard is not the audio sent.
func Run(ctx context.Context, options Options) error {
	ctx, cancel := context.WithTimeout(ctx, waitTimeout)
	defer cancel()
	n, err := options.network()
	if err != nil {
		return err
	}
	defer n.close()

	w := newWire(n)
	s := &scenario{Options: options, wire: w}
	counted, err := s.stage(ctx, n)
	if options.Pcap != nil {
		file, failure := capture.Marshal(w.seen())
		if failure == nil {
			_, failure = options.Pcap.Write(file)
		}
		err = errors.Join(err, failure)
	}
	if err != nil {
		return err
	}
	return s.report(counted, n)
}

// network builds the best network that the process may have, and says which.
func (o Options) network() (*network, error) {
	fmt.Fprint(o.Out, "Three handsets talk through `pocedge serve` to a controlling server.\n")
	const inUserSpace = "Everything runs on loopback and the edge forwards in user space"
	if o.Loopback {
		fmt.Fprint(o.Out, inUserSpace+".\n")
	} else if n, err := inNamespaces(); err != nil {
		fmt.Fprintf(o.Out, "%s. The kernel path needs a\nprivileged root (%v).\n", inUserSpace, err)
	} else {
		fmt.Fprint(o.Out, "Handsets, edge and controller each have a network namespace, joined by veth pairs.\n")
		return n, nil
	}
	return onLoopback()
}

// stage starts the parts, plays the scenario and stops them again.
func (s *scenario) stage(ctx context.Context, n *network) (_ counters, err error) {
	server, err := controller.Start(ctx, s.controllerConfig(n))
	if err != nil {
		return counters{}, fmt.Errorf("the controller: %w", err)
	}
	n.focus = server.Endpoints()[0].Addr
	edge, err := startEdge(ctx, s.Program, n)
	if err != nil {
		server.Close()
		return counters{}, err
	}
	defer func() {
		server.Close() // while the edge can still answer its BYEs
		if s.edgeLog = edge.stop(); err != nil {
			err = fmt.Errorf("%w\nThe edge's log:\n%s", err, s.edgeLog)
		}
	}()

	s.edge = edge
	stopDrawing := s.wire.draw(&diagram{out: s.Out, colour: s.Colour})
	err = s.startHandsets(ctx, n)
	if err == nil {
		err = s.play(ctx)
	}
	err = cmp.Or(err, s.hangUp())
	stopDrawing()
	counted, failure := edge.counters(ctx)
	return counted, cmp.Or(err, failure)
}

func (s *scenario) controllerConfig(n *network) controller.Config {
	config := controller.Defaults()
	config.SIP = []sip.Endpoint{{Transport: sip.UDP, Addr: n.focus}}
	config.FirstPort, config.LastPort = 31100, 31299
	config.Floor.T1, config.Floor.T2, config.Floor.T3 = waitTimeout, waitTimeout, waitTimeout // only the scenario ends a turn
	config.Within = n.controller.Do
	config.Tap = func(d controller.Datagram) { s.wire.see(d.From, d.To, d.Data, false) }
	crew := controller.Group{URI: group, Name: "Crew", Type: tbcp.SessionPrearranged}
	for _, r := range roles {
		crew.Members = append(crew.Members, controller.Member{URI: r.uri(), Name: r.name, Priority: r.priority})
	}
	config.Groups = []controller.Group{crew}
	return config
}
