package main

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"net/netip"
	"time"

	"github.com/spf13/cobra"

	"github.com/pocedge/pocedge/internal/lab/bench"
	"github.com/pocedge/pocedge/internal/lab/bench/traffic"
)

func benchGenerate(env environment) *cobra.Command {
	options := bench.GenerateOptions{Flows: 100, Load: traffic.Load{Codec: traffic.AMR, Duration: 10 * time.Second}}
	var rate int
	command := &cobra.Command{
		Use: "generate --target IP:PORT", Short: "Call through an edge and send RTP for a sink to count",
		Long: "Makes on-demand calls through the target, which must trust this host and have a sink as its controller.\n" +
			"Aimed at the sink itself, it measures the network without an edge.",
	}
	flags := command.Flags()
	flags.Var(single(&options.Target, "IP:PORT", sipSocket), "target", "where the edge takes SIP from handsets, over UDP")
	flags.Var(single(&options.Media, "IP", oneHost), "media", "the edge's media address, if it is not the target's")
	flags.Var(single(&options.Flows, "number", countUpTo(10000)), "flows", "calls to talk in")
	flags.Var(single(&rate, "number", countUpTo(10_000_000)), "rate", "packets a second in all (default 50 for each flow)")
	flags.Var(single(&options.Load.Codec, "name", traffic.ParseCodec), "codec", "amr or g711")
	flags.Var(single(&options.Load.Duration, "duration", between(10*time.Millisecond, 10*time.Minute)), "duration", "how long to send")
	return reporting(env, command, func(ctx context.Context) (benchReport, error) {
		if options.Target.Port() == 0 {
			return nil, errors.New("name the edge to load: --target IP:PORT")
		}
		options.Media, options.Load.Rate = cmp.Or(options.Media, options.Target.Addr()), float64(cmp.Or(rate, 50*options.Flows))
		return reported(bench.Generate(ctx, options))
	})
}

func benchSink(env environment) *cobra.Command {
	var address netip.AddrPort
	duration := time.Minute
	command := &cobra.Command{
		Use: "sink --listen IP:PORT", Short: "Answer a generator's calls, and verify and count their RTP",
		Long: "Stands in for the edge's controller during one run of a generator. It reports when its time is up, or on Ctrl-C.",
	}
	command.Flags().Var(single(&address, "IP:PORT", sipSocket), "listen", "where to take SIP, over UDP")
	command.Flags().Var(single(&duration, "duration", between(10*time.Millisecond, time.Hour)), "duration", "how long to listen")
	return reporting(env, command, func(ctx context.Context) (benchReport, error) {
		if !address.IsValid() {
			return nil, errors.New("name the address to answer at: --listen IP:PORT")
		}
		ctx, cancel := context.WithTimeout(ctx, duration)
		defer cancel()
		return reported(bench.Sink(ctx, address, func(bound netip.AddrPort) { fmt.Fprintf(env.stderr, "Listening at %s for %s.\n", bound, duration) }))
	})
}
