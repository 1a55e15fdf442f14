package bench

import (
	"context"
	"errors"
	"fmt"
	"io"
	"math"
	"net"
	"net/netip"
	"time"

	"github.com/pocedge/pocedge/internal/lab/bench/crowd"
	"github.com/pocedge/pocedge/internal/lab/bench/rig"
	"github.com/pocedge/pocedge/internal/lab/bench/traffic"
)

// GenerateOptions is a load for an edge on another machine.
type GenerateOptions struct {
	Target netip.AddrPort // takes SIP over UDP
	Media  netip.Addr     // the only address that RTP may go to
	Flows  int
	Load   traffic.Load
}

// GenerateReport is what Generate sent.
type GenerateReport struct {
	Flows            int     `json:"flows"`
	Sent             uint64  `json:"sent"`
	Rate             float64 `json:"pps"`
	GeneratorLimited bool    `json:"generator_limited"`
}

// Generate makes on-demand calls through the target, talks in them, and hangs up. It needs no privilege.
func Generate(ctx context.Context, options GenerateOptions) (_ *GenerateReport, err error) {
	local, err := addressToward(options.Target)
	if err != nil {
		return nil, err
	}
	conn, party, err := listenStandalone(netip.AddrPortFrom(local, 0))
	if err != nil {
		return nil, err
	}
	defer conn.Close()
	defer party.Close()

	calls, targets := make([]*crowd.Dialog, options.Flows), make([]netip.AddrPort, options.Flows)
	defer func() { err = errors.Join(err, hangUp(context.WithoutCancel(ctx), calls)) }()
	// An INVITE under way is seen through, even after an error or Ctrl-C, so that its call can be ended.
	if err := crowd.Each(ctx, options.Flows, func(ctx context.Context, i int) (err error) {
		ctx, cancel := withGrace(ctx)
		defer cancel()
		if calls[i], err = party.Invite(ctx, local, options.Target, rig.User(i), rig.Group, ""); err != nil {
			return err
		}
		if targets[i] = calls[i].Media; targets[i].Addr() != options.Media {
			return fmt.Errorf("%s wants media at %s, which was not named: add --media %[2]s if that is right", options.Target, targets[i].Addr())
		}
		return nil
	}); err != nil {
		return nil, err
	}

	generator, err := traffic.OnSocket(conn, targets)
	if err != nil {
		return nil, err
	}
	defer generator.Close()
	sent, err := generator.Run(ctx, options.Load)
	rate := float64(sent.Taken) / options.Load.Duration.Seconds()
	return &GenerateReport{options.Flows, sent.Taken, math.Round(rate), rate < generatorShare*options.Load.Rate}, err
}

// withGrace returns a context that ends a second after ctx.
func withGrace(ctx context.Context) (context.Context, func()) {
	later, cancel := context.WithCancel(context.WithoutCancel(ctx))
	stop := context.AfterFunc(ctx, func() { time.AfterFunc(time.Second, cancel) })
	return later, func() { stop(); cancel() }
}

func hangUp(ctx context.Context, calls []*crowd.Dialog) error {
	time.Sleep(5 * traffic.Deadline) // for the last packets to cross
	err := crowd.Each(ctx, len(calls), func(ctx context.Context, i int) error {
		if calls[i] == nil {
			return nil
		}
		ctx, cancel := context.WithTimeout(ctx, 10*time.Second)
		defer cancel()
		return calls[i].Bye(ctx)
	})
	if err != nil {
		return fmt.Errorf("calls may be left standing: %w", err)
	}
	return nil
}

// addressToward asks the routing table; nothing is sent.
func addressToward(target netip.AddrPort) (netip.Addr, error) {
	conn, err := net.DialUDP("udp", nil, net.UDPAddrFromAddrPort(target))
	if err != nil {
		return netip.Addr{}, err
	}
	defer conn.Close()
	return conn.LocalAddr().(*net.UDPAddr).AddrPort().Addr().Unmap(), nil
}

// listenStandalone opens one socket for all RTP, and a party that names it.
func listenStandalone(address netip.AddrPort) (*net.UDPConn, *crowd.Party, error) {
	conn, err := net.ListenUDP("udp", &net.UDPAddr{IP: address.Addr().AsSlice()})
	if err != nil {
		return nil, nil, err
	}
	party, err := crowd.Listen(address, conn.LocalAddr().(*net.UDPAddr).AddrPort().Port(), 0)
	if err != nil {
		return nil, nil, errors.Join(err, conn.Close())
	}
	return conn, party, nil
}

// WriteTable writes the report for a person.
func (r *GenerateReport) WriteTable(w io.Writer) {
	fmt.Fprintf(w, "Sent %s in %s, %s a second.\n", counted(int(r.Sent), "packet"), counted(r.Flows, "flow"), figure(r.Rate))
	fmt.Fprint(w, mark(r.GeneratorLimited, "The generator was the limit: it could not send at the rate asked for.\n"))
}

// SinkReport is what Sink received.
type SinkReport struct {
	Flows      uint64  `json:"flows"`
	Delivered  uint64  `json:"delivered"`
	Missing    uint64  `json:"missing"`
	Disordered uint64  `json:"disordered"`
	Invalid    uint64  `json:"invalid"`
	Overflowed uint64  `json:"dropped_by_sink"`
	Rate       float64 `json:"pps"`
	Delay      Delay   `json:"delay,omitzero"` // left out if the clocks are seen to differ
}

// Sink is the controlling server for Generate's calls: it answers them, and verifies their packets until ctx ends.
func Sink(ctx context.Context, address netip.AddrPort, listening func(netip.AddrPort)) (*SinkReport, error) {
	conn, party, err := listenStandalone(address)
	if err != nil {
		return nil, err
	}
	defer conn.Close()
	defer party.Close()
	listening(party.Addr())
	got, err := traffic.Receive(ctx, conn)
	if err != nil {
		return nil, err
	}
	report := &SinkReport{
		Flows: got.Flows, Delivered: got.Delivered, Missing: got.Missing,
		Disordered: got.Disordered, Invalid: got.Invalid, Overflowed: got.Overflowed,
	}
	if got.Last > got.First {
		report.Rate = math.Round(float64(got.Delivered-1) / time.Duration(got.Last-got.First).Seconds())
	}
	if got.Early == 0 {
		report.Delay = delayOf(&got.Delays)
	}
	return report, nil
}

// WriteTable writes the report for a person.
func (r *SinkReport) WriteTable(w io.Writer) {
	table := newTable(w, "FLOWS\tDELIVERED\tMISSING\tLOSS %\tDISORDERED\tINVALID\tPPS\tDELAY µs p50 / p99")
	loss := 100 * float64(r.Missing) / float64(max(r.Delivered+r.Missing, 1))
	english.Fprintf(table, "%d\t%d\t%d\t%.3f\t%d\t%d\t%s\t%s\n", r.Flows, r.Delivered, r.Missing, loss, r.Disordered, r.Invalid, figure(r.Rate), r.Delay)
	table.Flush()
	fmt.Fprint(w, mark(r.Overflowed > 0, "The sink was the limit: its own socket dropped "+counted(int(r.Overflowed), "packet")+".\n"))
	fmt.Fprint(w, mark(r.Delivered > 0 && r.Delay == Delay{}, "No delay is given: this clock is behind the generator's.\n"))
}
