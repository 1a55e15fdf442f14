package main

import (
	"context"
	"errors"
	"fmt"
	"io"
	"time"

	"github.com/pocedge/pocedge/internal/admin/api"
	"github.com/pocedge/pocedge/internal/admin/report"
	"github.com/spf13/cobra"
)

func statusCommand(env environment) *cobra.Command {
	var admin adminFlags
	command := &cobra.Command{
		Use:   "status",
		Short: "Show a running edge at a glance",
		Args:  cobra.NoArgs,
		RunE: admin.run(func(ctx context.Context, client *api.Client, _ []string) error {
			status, err := client.Status(ctx)
			if err != nil {
				return err
			}
			return show(&admin, env.stdout, status, report.Status)
		}),
	}
	admin.addTo(command)
	return command
}

func drainCommand(env environment) *cobra.Command {
	var admin adminFlags
	var wait, cancel bool
	var timeout time.Duration
	command := &cobra.Command{
		Use:   "drain",
		Short: "Refuse new work, let calls end, and release the sessions",
		Long: `Refuse new work with 503, fail /readyz, let calls end, and release each user's sessions once that user has no call.

The drain goes on after a timeout or Ctrl-C. It ends with --cancel or a restart.`,
		Args: cobra.NoArgs,
		RunE: admin.run(func(ctx context.Context, client *api.Client, _ []string) error {
			if timeout < 0 {
				return errors.New("--timeout cannot be negative")
			}
			ask := client.Drain
			if cancel {
				ask = client.CancelDrain
			}
			status, err := ask(ctx)
			if err != nil {
				return err
			}
			if wait || timeout > 0 {
				status, err = awaitDrained(ctx, client, status, timeout)
			}
			return errors.Join(err, show(&admin, env.stdout, status, drainState))
		}),
	}
	admin.addTo(command)
	command.Flags().BoolVar(&wait, "wait", false, "return only when no session or call is left")
	command.Flags().DurationVar(&timeout, "timeout", 0, "wait, and fail if that takes longer than `DURATION`")
	command.Flags().BoolVar(&cancel, "cancel", false, "call the drain off, and take new work again")
	command.MarkFlagsMutuallyExclusive("cancel", "wait")
	command.MarkFlagsMutuallyExclusive("cancel", "timeout")
	return command
}

func awaitDrained(ctx context.Context, client *api.Client, status api.Status, timeout time.Duration) (api.Status, error) {
	if timeout > 0 {
		var cancel context.CancelFunc
		ctx, cancel = context.WithTimeout(ctx, timeout)
		defer cancel()
	}
	status, err := client.AwaitDrained(ctx, status)
	switch {
	case errors.Is(err, context.DeadlineExceeded):
		err = fmt.Errorf("not drained after %s; the drain goes on", timeout)
	case errors.Is(err, context.Canceled):
		err = errors.New("interrupted; the drain goes on")
	}
	return status, err
}

func drainState(out io.Writer, s api.Status) error {
	_, err := fmt.Fprintf(out, "%s: sessions %d, calls %d\n", s.State, s.Sessions.Total, s.Calls.Total)
	return err
}
