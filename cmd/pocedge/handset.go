package main

import (
	"cmp"
	"context"
	"encoding/json"
	"errors"
	"fmt"
	"io"
	"os"
	"time"

	"github.com/spf13/cobra"
	"golang.org/x/term"

	"github.com/pocedge/pocedge/internal/lab/audio"
	"github.com/pocedge/pocedge/internal/lab/handset/console"
	"github.com/pocedge/pocedge/internal/lab/handset/probe"
)

// Without a file the handset talks in a tone: briefly in a script, and at the
// keyboard for less than the 30 s that servers usually allow.
const (
	tonePitch                 = 300
	scriptedTone, consoleTone = time.Second, 20 * time.Second
)

func handsetCommand(env environment) *cobra.Command {
	var f handsetFlags
	command := &cobra.Command{
		Use:   "handset",
		Short: "Be a handset, at the keyboard or as a monitoring probe",
		Long: "Opens a pre-established session at an edge, makes and takes calls, talks from a WAV file and\n" +
			"records to one. At a terminal it is worked by keys. With one of --script, --json, --hear, --stay,\n" +
			"--listener, --max-grant, --max-loss or --timeout, or without a terminal, it runs by itself,\n" +
			"reports what it measured, and exits with 1 if anything failed.",
		Example: "  pocedge handset --user ann --chat lobby\n" +
			"  pocedge handset --user bob --hear 1 --record heard.wav\n" +
			"  pocedge handset --user ann --call bob --talk hello.wav --script\n" +
			"  pocedge handset --user probe1 --listener probe2 --max-grant 300ms --json",
		Args: cobra.NoArgs,
		RunE: func(cmd *cobra.Command, _ []string) error {
			interactive := isTerminal(env.stdin) && isTerminal(env.stdout) && !f.scripted(cmd.Flags())
			report, err := runHandset(cmd.Context(), env, &f, interactive)
			if err != nil && cmd.Context().Err() != nil {
				err = errors.New("interrupted")
			}
			report.Conclude(err)
			if f.json {
				return cmp.Or(err, json.NewEncoder(env.stdout).Encode(report))
			} else if !interactive && report.Open != nil {
				fmt.Fprintln(env.stdout, &report)
			}
			return err
		},
	}
	f.register(command.Flags())
	return command
}

func runHandset(ctx context.Context, env environment, f *handsetFlags, interactive bool) (_ probe.Report, err error) {
	script, err := f.script()
	if err != nil {
		return probe.Report{}, err
	}
	for _, warning := range timerWarnings(script.Timers) {
		fmt.Fprintln(env.stderr, "pocedge: warning:", warning)
	}
	switch {
	case f.talk != "":
		if script.Speech, err = openInterruptibly(ctx, f.talk, audio.ReadFile); err != nil {
			return probe.Report{}, err
		}
	case interactive:
		script.Speech = audio.Sweep(tonePitch, consoleTone)
	case script.Listener != "" || len(script.Calls) > 0 && script.Bursts == 0 && script.Stay == 0:
		script.Speech = audio.Sweep(tonePitch, scriptedTone)
	}
	if f.record != "" {
		if sameFile(f.record, f.talk) {
			return probe.Report{}, errors.New("--record would overwrite the file of --talk")
		}
		if script.Recording, err = openInterruptibly(ctx, f.record, audio.Record); err != nil {
			return probe.Report{}, err
		}
		defer func() { err = cmp.Or(err, script.Recording.Close()) }()
	}
	switch {
	case interactive:
		return probe.Report{}, console.Run(ctx, script.Plan, env.stdin.(*os.File), env.stdout)
	case f.json:
		return script.Run(ctx, io.Discard)
	}
	return script.Run(ctx, env.stdout)
}

// openInterruptibly lets Ctrl-C end the wait for a pipe with nobody at its other end.
func openInterruptibly[T any](ctx context.Context, path string, open func(string) (T, error)) (none T, _ error) {
	var opened T
	done := make(chan error, 1)
	go func() {
		var err error
		opened, err = open(path)
		done <- err
	}()
	select {
	case err := <-done:
		return opened, err
	case <-ctx.Done():
		return none, ctx.Err()
	}
}

func isTerminal(stream any) bool {
	file, ok := stream.(*os.File)
	return ok && term.IsTerminal(int(file.Fd()))
}

func sameFile(a, b string) bool {
	first, errA := os.Stat(a)
	second, errB := os.Stat(b)
	return errA == nil && errB == nil && os.SameFile(first, second)
}
