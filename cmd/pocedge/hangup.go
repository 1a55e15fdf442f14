package main

import (
	"context"
	"errors"
	"fmt"
	"io"

	"github.com/pocedge/pocedge/internal/admin/api"
	"github.com/pocedge/pocedge/internal/host/terminal"
	"github.com/spf13/cobra"
)

func hangupCommand(env environment) *cobra.Command {
	var admin adminFlags
	var user string
	var sessions bool
	command := &cobra.Command{
		Use:               "hangup ID... | --user USER",
		Short:             "End calls, or release sessions",
		Long:              "End calls. Their sessions stay, unless --sessions is given.",
		ValidArgsFunction: admin.completing(callIDs),
		RunE: admin.run(func(ctx context.Context, client *api.Client, ids []string) (err error) {
			if (user == "") == (len(ids) == 0) {
				return errors.New("give ids or --user, one or the other")
			}
			end, find := client.Hangup, client.CallsOf
			if sessions {
				end, find = client.Release, client.SessionsOf
			}
			if user != "" {
				if ids, err = find(ctx, user); err != nil {
					return err
				} else if len(ids) == 0 {
					return fmt.Errorf("%q has nothing to end", user)
				}
			}
			outcome := hungUp{Ended: []string{}}
			for _, id := range ids { // one that fails does not spare the rest
				if failure := end(ctx, id); failure != nil {
					err = errors.Join(err, fmt.Errorf("%q: %w", id, failure))
				} else {
					outcome.Ended = append(outcome.Ended, id)
				}
			}
			return errors.Join(err, show(&admin, env.stdout, outcome, writeHungUp))
		}),
	}
	admin.addTo(command)
	command.Flags().StringVar(&user, "user", "", "end all those of `USER`")
	command.Flags().BoolVar(&sessions, "sessions", false, "release sessions, and with them their calls")
	_ = command.RegisterFlagCompletionFunc("user", admin.completing(userNames)) // it fails only for an unknown flag
	return command
}

type hungUp struct {
	Ended []string `json:"ended"`
}

func writeHungUp(out io.Writer, outcome hungUp) error {
	for _, id := range outcome.Ended {
		if _, err := fmt.Fprintln(out, "ended", terminal.Printable(id)); err != nil {
			return err
		}
	}
	return nil
}
