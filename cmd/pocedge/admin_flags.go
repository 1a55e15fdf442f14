package main

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"io"
	"net/http"
	"os"
	"strings"

	"github.com/pocedge/pocedge/internal/admin/api"
	"github.com/pocedge/pocedge/internal/host/terminal"
	"github.com/spf13/cobra"
)

// adminFlags are those of every command that talks to a running edge.
type adminFlags struct {
	address, tokenFile string
	json               bool
}

func (f *adminFlags) addTo(command *cobra.Command) {
	flags := command.Flags()
	flags.StringVar(&f.address, "admin", "", "talk to the admin port at `ADDR` (default $POCEDGE_ADMIN, else "+api.DefaultAddress+")")
	flags.StringVar(&f.tokenFile, "token-file", "", "read the token from `FILE` (default $POCEDGE_TOKEN_FILE, else the token is $POCEDGE_TOKEN)")
	flags.BoolVar(&f.json, "json", false, "print JSON, as the API gives it")
	_ = command.RegisterFlagCompletionFunc("admin", cobra.NoFileCompletions) // it fails only for an unknown flag
	if command.ValidArgsFunction == nil {
		command.ValidArgsFunction = cobra.NoFileCompletions
	}
}

func (f *adminFlags) client() (client *api.Client, err error) {
	token := strings.TrimSpace(os.Getenv("POCEDGE_TOKEN"))
	if path := cmp.Or(f.tokenFile, os.Getenv("POCEDGE_TOKEN_FILE")); path != "" {
		if token, err = api.ReadToken(path); err != nil {
			return nil, err
		}
	}
	return api.NewClient(cmp.Or(f.address, os.Getenv("POCEDGE_ADMIN"), api.DefaultAddress), token)
}

// run makes a command's body of a function that needs a client.
func (f *adminFlags) run(body func(context.Context, *api.Client, []string) error) func(*cobra.Command, []string) error {
	return func(command *cobra.Command, args []string) error {
		client, err := f.client()
		if err == nil {
			err = body(command.Context(), client, args)
		}
		if refusal, ok := errors.AsType[*api.Error](err); ok && refusal.Status == http.StatusUnauthorized {
			return fmt.Errorf("%w; give it with --token-file or POCEDGE_TOKEN", err)
		}
		return err
	}
}

// show prints a document as JSON or for people.
func show[Document any](f *adminFlags, out io.Writer, document Document, forPeople func(io.Writer, Document) error) error {
	if f.json {
		return terminal.WriteJSON(out, document)
	}
	return forPeople(out, document)
}

// completing offers what a running edge has, and nothing if none answers.
func (f *adminFlags) completing(find func(context.Context, *api.Client, string) []string) cobra.CompletionFunc {
	return func(command *cobra.Command, _ []string, typed string) (offers []string, _ cobra.ShellCompDirective) {
		if client, err := f.client(); err == nil {
			offers = find(command.Context(), client, typed)
		}
		return offers, cobra.ShellCompDirectiveNoFileComp
	}
}

func callIDs(ctx context.Context, client *api.Client, typed string) (offers []string) {
	list, _ := client.Calls(ctx, api.Query{Search: typed})
	for _, c := range list.Calls {
		offers = append(offers, c.ID)
	}
	return offers
}

// userNames leaves out those that a shell could take for more than a word.
func userNames(ctx context.Context, client *api.Client, typed string) (offers []string) {
	list, _ := client.Sessions(ctx, api.Query{Search: typed})
	for _, s := range list.Sessions {
		if name := strings.TrimPrefix(s.User, "sip:"); !strings.ContainsAny(name, "$&`'\"\\;()[]*?!") && name == terminal.Printable(name) {
			offers = append(offers, name)
		}
	}
	return offers
}

func wantsColour(out io.Writer) bool {
	return isTerminal(out) && os.Getenv("NO_COLOR") == "" && os.Getenv("TERM") != "dumb"
}
