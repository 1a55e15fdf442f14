package main

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"io"
	"maps"
	"os"
	"slices"
	"strings"
	"time"

	"github.com/spf13/cobra"

	"github.com/pocedge/pocedge/internal/lab/bench"
	"github.com/pocedge/pocedge/internal/lab/bench/traffic"
)

func benchCommand(env environment) *cobra.Command {
	command := &cobra.Command{
		Use:   "bench",
		Short: "Measure the edge beside its peers",
		Long: "packets, calls, groups and sessions need root and two CPUs. They build networks of their own, and no\n" +
			"packet leaves those. generate and sink load an edge on other machines, to measure real network cards.",
		Args: cobra.NoArgs,
		RunE: func(command *cobra.Command, _ []string) error { return command.Help() },
	}
	command.AddCommand(benchPackets(env), benchCalls(env), benchGroups(env), benchSessions(env), benchGenerate(env), benchSink(env))
	return command
}

func benchPackets(env environment) *cobra.Command {
	options := bench.PacketsOptions{
		Forwarders: bench.Forwarders, Flows: []int{1, 1000, 10000}, Codecs: []traffic.Codec{traffic.AMR, traffic.G711},
		Measures: bench.Measures, Trial: 200 * time.Millisecond,
	}
	var svg string
	command := &cobra.Command{Use: "packets", Short: "Measure CPU per packet, highest rate and delay of each forwarder"}
	flags := command.Flags()
	flags.Var(listOf(&options.Forwarders, oneOf(bench.Forwarders)), "forwarders", "measure only these")
	flags.Var(listOf(&options.Flows, countUpTo(10000)), "flows", "numbers of flows")
	flags.Var(listOf(&options.Codecs, traffic.ParseCodec), "codecs", "packet sizes")
	flags.Var(listOf(&options.Measures, oneOf(bench.Measures)), "measures", "take only these; the rate is always found")
	flags.Var(single(&options.Trial, "duration", between(10*time.Millisecond, 10*time.Second)), "trial", "length of one trial")
	flags.StringVar(&svg, "svg", "", "draw the costs in this `FILE`")
	rtpengineFlag(command, &options.Common)
	quick := map[string]string{"flows": "1000", "codecs": "amr", "trial": "100ms"}
	return benchmark(env, command, &options.Common, quick, func(ctx context.Context) (benchReport, error) {
		if err := checkWritable(svg); err != nil {
			return nil, err
		}
		if svg != "" && !slices.Contains(options.Measures, bench.MeasureCost) {
			return nil, errors.New("--svg draws the costs: add cost to --measures")
		}
		report, err := bench.Packets(ctx, options)
		if err != nil {
			return nil, err
		}
		return report, draw(svg, report.WriteSVG)
	})
}

// draw writes a chart, if a file was named for it.
func draw(path string, chart func(io.Writer) error) error {
	if path == "" {
		return nil
	}
	file, err := os.Create(path)
	if err != nil {
		return err
	}
	return cmp.Or(chart(file), file.Close())
}

// checkWritable fails before a long run and not after it. It changes no file.
func checkWritable(path string) error {
	if path == "" {
		return nil
	}
	file, err := os.OpenFile(path, os.O_WRONLY, 0)
	if errors.Is(err, os.ErrNotExist) {
		if file, err = os.OpenFile(path, os.O_WRONLY|os.O_CREATE|os.O_EXCL, 0o644); err == nil {
			defer os.Remove(path)
		}
	}
	if err != nil {
		return err
	}
	return file.Close()
}

func benchCalls(env environment) *cobra.Command {
	options := bench.CallsOptions{
		Servers: []bench.Server{bench.Edge, bench.EdgeWithStore, bench.Kamailio}, Calls: 2000, Rate: 500, Samples: 500,
		Settle: bench.Settled, Workers: 1,
	}
	command := &cobra.Command{Use: "calls", Short: "Measure CPU per call, set-ups a second and delays, beside Kamailio with rtpengine"}
	flags := command.Flags()
	flags.Var(listOf(&options.Servers, oneOf(options.Servers)), "servers", "measure only these")
	flags.Var(single(&options.Calls, "number", countUpTo(100_000)), "calls", "calls in a round")
	flags.Var(single(&options.Rate, "number", countUpTo(100_000)), "rate", "calls a second while CPU is measured")
	flags.Var(single(&options.Samples, "number", countUpTo(100_000)), "samples", "calls timed for each delay")
	flags.Var(single(&options.Settle, "duration", between(0, time.Hour)), "settle", "wait for transactions to end")
	flags.Var(single(&options.Workers, "number", countUpTo(64)), "kamailio-workers", "processes on each side")
	rtpengineFlag(command, &options.Common)
	quick := map[string]string{"calls": "1000", "samples": "200", "settle": "0s"}
	return benchmark(env, command, &options.Common, quick, func(ctx context.Context) (benchReport, error) {
		return reported(bench.Calls(ctx, options))
	})
}

func benchGroups(env environment) *cobra.Command {
	options := bench.GroupsOptions{
		Servers: []bench.Server{bench.EdgeWithStore, bench.Kamailio}, Members: []int{100, 1000, 5000, 10_000},
		Burst: traffic.Burst{Length: 2 * time.Second, PacketTime: traffic.FrameTime}, Workers: 8,
	}
	var svg string
	command := &cobra.Command{Use: "groups", Short: "Measure a call to a large group and its first burst, beside Kamailio with rtpengine"}
	flags := command.Flags()
	flags.Var(listOf(&options.Servers, oneOf([]bench.Server{bench.Edge, bench.EdgeWithStore, bench.Kamailio})), "servers", "measure these; pocedge is the edge without its store")
	flags.Var(listOf(&options.Members, countUpTo(10_000)), "members", "sizes of the group")
	flags.Var(single(&options.Burst.Length, "duration", between(traffic.FrameTime, time.Minute)), "burst", "how long the talker speaks")
	flags.Var(single(&options.Burst.PacketTime, "duration", packetTime), "ptime", "the speech in one packet")
	flags.Var(single(&options.Workers, "number", countUpTo(64)), "kamailio-workers", "processes on each side")
	flags.StringVar(&svg, "svg", "", "draw the times to the last member in this `FILE`")
	rtpengineFlag(command, &options.Common)
	quick := map[string]string{"members": "100,1000", "burst": "500ms"}
	return benchmark(env, command, &options.Common, quick, func(ctx context.Context) (benchReport, error) {
		if err := checkWritable(svg); err != nil {
			return nil, err
		}
		report, err := bench.Groups(ctx, options)
		if err != nil {
			return nil, err
		}
		return report, draw(svg, report.WriteSVG)
	})
}

func packetTime(text string) (time.Duration, error) {
	d, err := between(traffic.FrameTime, traffic.LongestPacket)(text)
	if d%traffic.FrameTime != 0 {
		return 0, fmt.Errorf("want a multiple of %s", traffic.FrameTime)
	}
	return d, err
}

func benchSessions(env environment) *cobra.Command {
	options := bench.SessionsOptions{
		Servers: []bench.Server{bench.EdgeWithStore}, Sessions: []int{10_000, 1_000_000}, Measures: bench.SessionsMeasures,
		Settle: bench.Settled, Idle: 10 * time.Second, Window: 2 * time.Second,
	}
	command := &cobra.Command{Use: "sessions", Short: "Measure what pre-established sessions cost, and how a full node restarts and is scraped"}
	flags := command.Flags()
	flags.Var(listOf(&options.Servers, oneOf([]bench.Server{bench.Edge, bench.EdgeWithStore})), "servers", "pocedge, pocedge+store or both")
	flags.Var(listOf(&options.Sessions, countUpTo(1_000_000)), "sessions", "numbers of sessions")
	flags.Var(single(&options.Settle, "duration", between(0, 10*time.Minute)), "settle", "wait for transactions to end")
	flags.Var(single(&options.Idle, "duration", between(10*time.Millisecond, 10*time.Minute)), "idle", "how long idle CPU is measured")
	flags.Var(listOf(&options.Measures, oneOf(bench.SessionsMeasures)), "measures", "take only these; memory is always taken")
	flags.Var(single(&options.Window, "duration", between(10*time.Millisecond, time.Minute)), "window", "least length of one turn of calls, scraped or alone")
	flags.BoolVar(&options.BehindNAT, "nat", false, "put each handset behind a NAT of its own")
	quick := map[string]string{"sessions": "10000", "rounds": "1", "idle": "2s", "window": "500ms", "measures": "memory,scraping,restart"}
	return benchmark(env, command, &options.Common, quick, func(ctx context.Context) (benchReport, error) {
		return reported(bench.Sessions(ctx, options))
	})
}

func rtpengineFlag(command *cobra.Command, common *bench.Common) {
	command.Flags().StringArrayVar(&common.Rtpengine, "rtpengine", nil, "give rtpengine an `OPTION`, as in --rtpengine=--num-threads=2")
}

// benchmark adds what the benchmarks share. quick holds the flags that --quick stands for.
func benchmark(env environment, command *cobra.Command, common *bench.Common, quick map[string]string, run benchRun) *cobra.Command {
	var isQuick bool
	var meaning []string
	for _, name := range slices.Sorted(maps.Keys(quick)) {
		meaning = append(meaning, "--"+name+" "+quick[name])
	}
	common.Rounds = 3
	flags := command.Flags()
	flags.BoolVar(&isQuick, "quick", false, "short for "+strings.Join(meaning, " "))
	flags.Var(single(&common.Rounds, "number", countUpTo(100)), "rounds", "how often each figure is taken")
	flags.StringVar(&common.Profiles, "profile", "", "also write Go profiles of the edge into `DIR`")
	return reporting(env, command, func(ctx context.Context) (_ benchReport, err error) {
		for name, value := range quick {
			if isQuick && !flags.Changed(name) {
				err = errors.Join(err, flags.Set(name, value))
			}
		}
		if common.Profiles != "" {
			err = errors.Join(err, os.MkdirAll(common.Profiles, 0o755))
		}
		if err == nil {
			common.Program, err = os.Executable()
		}
		if err != nil {
			return nil, err
		}
		bar := progressBar{out: env.stderr, redraw: isTerminal(env.stderr)}
		defer bar.erase()
		common.Progress = bar.show
		return run(ctx)
	})
}
