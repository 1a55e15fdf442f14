package main

import (
	"context"
	"errors"
	"io"
	"os"
	"time"

	"github.com/pocedge/pocedge/internal/admin/api"
	"github.com/pocedge/pocedge/internal/admin/report"
	"github.com/pocedge/pocedge/internal/host/terminal"
	"github.com/pocedge/pocedge/internal/observe/capture"
	"github.com/spf13/cobra"
)

func traceCommand(env environment) *cobra.Command {
	var admin adminFlags
	var file traceFile
	var full bool
	var duration time.Duration
	command := &cobra.Command{
		Use:   "trace USER",
		Short: "Watch a user's SIP, floor messages and bursts as they happen",
		Long: `Watch a user's SIP, floor messages and bursts as they happen, until Ctrl-C. The user need not have a session yet.

--write also saves every packet as pcapng, with the RTP that the kernel forwards and tcpdump cannot see.
That file holds what was said. Credentials and keys are masked.`,
		Example:           "  pocedge trace ann\n  pocedge trace ann@poc.example -w ann.pcapng\n  pocedge trace ann -w - | wireshark -k -i -",
		Args:              cobra.ExactArgs(1),
		ValidArgsFunction: admin.completing(userNames),
		RunE: admin.run(func(ctx context.Context, client *api.Client, args []string) error {
			if duration < 0 {
				return errors.New("--duration cannot be negative")
			} else if duration > 0 {
				var cancel context.CancelFunc
				ctx, cancel = context.WithTimeout(ctx, duration)
				defer cancel()
			}
			out := env.stdout
			if file.path == "-" {
				file.out, out = env.stdout, env.stderr
			}
			ladder := report.Ladder{Out: out, Colour: wantsColour(out), Full: full}
			err := client.Trace(ctx, args[0], file.path != "", func(event api.Event) error {
				if err := file.add(event); err != nil {
					return err
				} else if admin.json {
					return terminal.WriteJSON(out, event)
				}
				return ladder.Add(event)
			})
			return errors.Join(err, file.close())
		}),
	}
	admin.addTo(command)
	command.Flags().StringVarP(&file.path, "write", "w", "", "save every packet in `FILE` as pcapng; - is standard output")
	command.Flags().BoolVar(&full, "full", false, "show each SIP message whole")
	command.Flags().DurationVar(&duration, "duration", 0, "stop after `DURATION`")
	return command
}

// traceFile is opened at the first event, so that a trace that is refused overwrites nothing.
type traceFile struct {
	path   string
	out    io.Writer
	file   *os.File
	stream *capture.Stream
}

func (f *traceFile) add(event api.Event) (err error) {
	if f.path == "" {
		return nil
	}
	if f.out == nil {
		if f.file, err = os.OpenFile(f.path, os.O_WRONLY|os.O_CREATE|os.O_TRUNC, 0o600); err != nil {
			return err
		}
		f.out = f.file
	}
	if f.stream == nil {
		if f.stream, err = capture.NewStream(f.out); err != nil {
			return err
		}
	}
	return report.Capture(f.stream, event)
}

func (f *traceFile) close() error {
	if f.file == nil {
		return nil
	}
	return f.file.Close()
}
