package main

import (
	"context"
	"errors"
	"fmt"
	"io"

	"github.com/pocedge/pocedge/internal/admin/api"
	"github.com/pocedge/pocedge/internal/admin/report"
	"github.com/pocedge/pocedge/internal/host/terminal"
	"github.com/spf13/cobra"
)

type listFlags struct {
	adminFlags
	query api.Query
	all   bool
}

func (f *listFlags) addTo(command *cobra.Command, states []api.State) {
	f.adminFlags.addTo(command)
	var names []string
	for _, state := range states {
		names = append(names, string(state))
	}
	flags := command.Flags()
	flags.StringVar(&f.query.User, "user", "", "only those of `USER`: a name, name@domain or a URI")
	flags.StringVar(&f.query.Search, "search", "", "only those with `TEXT` in a party's URI")
	flags.StringVar((*string)(&f.query.State), "state", "", fmt.Sprint("only those in `STATE`, one of ", names))
	flags.IntVar(&f.query.Limit, "limit", api.DefaultLimit, "show `N` on a page")
	flags.StringVar(&f.query.Cursor, "cursor", "", "go on from `CURSOR`, which the page before gave")
	flags.BoolVar(&f.all, "all", false, "show every page")
	command.MarkFlagsMutuallyExclusive("all", "limit")
	// These fail only for an unknown flag.
	_ = command.RegisterFlagCompletionFunc("state", cobra.FixedCompletions(names, cobra.ShellCompDirectiveNoFileComp))
	_ = command.RegisterFlagCompletionFunc("user", f.completing(userNames))
}

func hintAtNext(env environment, next string) {
	if next != "" {
		fmt.Fprintf(env.stderr, "There are more: add --all, or --cursor %s\n", terminal.Printable(next))
	}
}

func sessionsCommand(env environment) *cobra.Command {
	var f listFlags
	command := &cobra.Command{
		Use:   "sessions",
		Short: "List a running edge's sessions, newest first",
		Args:  cobra.NoArgs,
		RunE: f.run(func(ctx context.Context, client *api.Client, _ []string) error {
			fetch := client.Sessions
			if f.all {
				fetch = client.AllSessions
			}
			list, err := fetch(ctx, f.query)
			if err != nil {
				return err
			}
			return show(&f.adminFlags, env.stdout, list, func(out io.Writer, list api.Sessions) error {
				defer hintAtNext(env, list.Next)
				return report.Sessions(out, list.Sessions)
			})
		}),
	}
	f.addTo(command, api.SessionStates)
	return command
}

func callsCommand(env environment) *cobra.Command {
	var f listFlags
	command := &cobra.Command{
		Use:               "calls [ID]",
		Short:             "List a running edge's calls, newest first, or show one with its ladder",
		Example:           "  pocedge calls --state talking\n  pocedge calls --state ended --user ann",
		Args:              cobra.MaximumNArgs(1),
		ValidArgsFunction: f.completing(callIDs),
		RunE: f.run(func(ctx context.Context, client *api.Client, args []string) error {
			if len(args) == 1 {
				return showCall(ctx, env, client, &f, args[0])
			}
			fetch := client.Calls
			if f.all {
				fetch = client.AllCalls
			}
			list, err := fetch(ctx, f.query)
			if err != nil {
				return err
			}
			return show(&f.adminFlags, env.stdout, list, func(out io.Writer, list api.Calls) error {
				defer hintAtNext(env, list.Next)
				return report.Calls(out, list.Calls)
			})
		}),
	}
	f.addTo(command, api.CallStates)
	return command
}

func showCall(ctx context.Context, env environment, client *api.Client, f *listFlags, id string) error {
	if f.all || f.query != (api.Query{Limit: api.DefaultLimit}) {
		return errors.New("give an id or filters, not both")
	}
	call, err := client.Ladder(ctx, id)
	if err != nil {
		return err
	}
	return show(&f.adminFlags, env.stdout, call, func(out io.Writer, call api.Ladder) error {
		return (&report.Ladder{Out: out, Colour: wantsColour(out)}).Call(call)
	})
}
