package main

import (
	"bufio"
	"cmp"
	"context"
	"errors"
	"fmt"
	"io"
	"os"
	"slices"
	"strings"
	"text/tabwriter"

	"github.com/spf13/cobra"
	"golang.org/x/term"
	"golang.org/x/text/encoding/unicode"
	"golang.org/x/text/transform"

	"github.com/pocedge/pocedge/internal/config"
	"github.com/pocedge/pocedge/internal/config/users"
	"github.com/pocedge/pocedge/sip"
)

// usersTarget is the file and realm that a user command works on.
type usersTarget struct {
	config.Users
	factoryHost string // empty without a configuration
}

func userCommand(env environment) *cobra.Command {
	var (
		configFile string
		target     usersTarget
	)
	command := &cobra.Command{
		Use:   "user",
		Short: "Add, remove and list the users who may log in",
		Args:  cobra.NoArgs,
		RunE:  func(cmd *cobra.Command, _ []string) error { return cmd.Help() },
	}
	flags := command.PersistentFlags()
	flags.StringVarP(&configFile, "config", "c", "", "take users.file and users.realm from this configuration `FILE`")
	flags.StringVar(&target.File, "file", "", "the users `FILE`")
	flags.StringVar(&target.Realm, "realm", "", "the `REALM` (default "+config.Default().Users.Realm+" without -c)")

	for _, sub := range []*cobra.Command{userAddCommand(env, &target), userRemoveCommand(env, &target), userListCommand(env, &target)} {
		sub.PreRunE = func(*cobra.Command, []string) error {
			c, err := config.LoadOrDefault(configFile)
			if err != nil {
				return err
			}
			target.File, target.Realm = cmp.Or(target.File, c.Users.File), cmp.Or(target.Realm, c.Users.Realm)
			if configFile != "" {
				target.factoryHost = c.Factory.Host()
			}
			if target.File == "" {
				return errors.New("no users file: give --file, or -c with a configuration that sets users.file")
			}
			return nil
		}
		command.AddCommand(sub)
	}
	return command
}

func userAddCommand(env environment, target *usersTarget) *cobra.Command {
	var digests []string
	command := &cobra.Command{
		Use:     "add NAME",
		Short:   "Add a user or change a password, which is read from a prompt or standard input",
		Example: "  pocedge user add ann -c /etc/pocedge/pocedge.yaml\n  pocedge user add oldphone --digest MD5 --file users < password.txt",
		Args:    cobra.ExactArgs(1),
		RunE: func(cmd *cobra.Command, args []string) error {
			account := users.Account{Name: args[0], Realm: target.Realm}
			if err := account.Check(); err != nil {
				return err
			}
			algorithms, err := parseAlgorithms(digests)
			if err != nil {
				return err
			}
			password, err := readPassword(cmd.Context(), env)
			if err != nil {
				return err
			}
			var spellings []users.User
			for _, spelling := range account.Spellings(target.factoryHost) {
				user := users.New(spelling, password)
				if !slices.Contains(algorithms, sip.SHA256) {
					user.SHA256 = ""
				}
				if !slices.Contains(algorithms, sip.MD5) {
					user.MD5 = ""
				}
				spellings = append(spellings, user)
			}
			replaced, err := users.Put(target.File, spellings...)
			if err != nil {
				return err
			}
			verb := "added"
			if replaced {
				verb = "replaced"
			}
			fmt.Fprintf(env.stdout, "%s %s in the realm %s (%s)\n", verb, account.Name, account.Realm, storedAlgorithms(spellings[0]))
			return nil
		},
	}
	command.Flags().StringSliceVar(&digests, "digest", []string{string(sip.SHA256), string(sip.MD5)},
		"store hashes for these `ALGORITHMS`; the user is challenged with no other")
	return command
}

func userRemoveCommand(env environment, target *usersTarget) *cobra.Command {
	return &cobra.Command{
		Use:   "remove NAME",
		Short: "Remove a user",
		Args:  cobra.ExactArgs(1),
		RunE: func(_ *cobra.Command, args []string) error {
			if err := users.Remove(target.File, users.Account{Name: args[0], Realm: target.Realm}.Spellings(target.factoryHost)...); err != nil {
				return err
			}
			fmt.Fprintf(env.stdout, "removed %s from the realm %s\n", args[0], target.Realm)
			return nil
		},
	}
}

func userListCommand(env environment, target *usersTarget) *cobra.Command {
	return &cobra.Command{
		Use:   "list",
		Short: "List the users of every realm, or of the one given by --realm",
		Args:  cobra.NoArgs,
		RunE: func(cmd *cobra.Command, _ []string) error {
			directory, err := users.Load(target.File)
			if err != nil {
				return err
			}
			table := tabwriter.NewWriter(env.stdout, 0, 0, 2, ' ', 0)
			fmt.Fprintln(table, "NAME\tREALM\tDIGEST")
			for _, user := range directory.Accounts(target.factoryHost) {
				if user.Realm == target.Realm || !cmd.Flags().Changed("realm") {
					fmt.Fprintf(table, "%s\t%s\t%s\n", user.Name, user.Realm, storedAlgorithms(user))
				}
			}
			return table.Flush()
		},
	}
}

func parseAlgorithms(names []string) (algorithms []sip.Algorithm, _ error) {
	for _, name := range names {
		algorithm, err := config.ParseAlgorithm(strings.TrimSpace(name))
		if err != nil {
			return nil, fmt.Errorf("--digest: expected SHA-256 or MD5, got %q", name)
		}
		algorithms = append(algorithms, algorithm)
	}
	if len(algorithms) == 0 {
		return nil, errors.New("--digest: expected SHA-256, MD5 or both")
	}
	return algorithms, nil
}

func storedAlgorithms(user users.User) string {
	var names []string
	if user.SHA256 != "" {
		names = append(names, string(sip.SHA256))
	}
	if user.MD5 != "" {
		names = append(names, string(sip.MD5))
	}
	return strings.Join(names, ", ")
}

// readPassword asks twice at a terminal, and otherwise takes the first line of input.
func readPassword(ctx context.Context, env environment) (string, error) {
	read := func() (string, error) { return firstLine(env.stdin) }
	if file, ok := env.stdin.(*os.File); ok && term.IsTerminal(int(file.Fd())) {
		state, err := term.GetState(int(file.Fd()))
		if err != nil {
			return "", err
		}
		defer term.Restore(int(file.Fd()), state) //nolint:errcheck // brings echo back after Ctrl-C; nothing to do if it cannot
		read = func() (string, error) { return promptTwice(int(file.Fd()), env.stderr) }
	}

	var (
		password string
		done     = make(chan error, 1)
	)
	go func() {
		var err error
		if password, err = read(); err == nil && password == "" {
			err = errors.New("the password is empty")
		}
		done <- err
	}()
	select {
	case err := <-done:
		return password, err
	case <-ctx.Done():
		return "", errors.New("interrupted")
	}
}

func firstLine(input io.Reader) (string, error) {
	lines := bufio.NewScanner(transform.NewReader(input, unicode.BOMOverride(transform.Nop)))
	lines.Scan()
	return lines.Text(), lines.Err()
}

func promptTwice(terminal int, prompts io.Writer) (string, error) {
	var answers []string
	for _, prompt := range []string{"Password: ", "Again: "} {
		fmt.Fprint(prompts, prompt)
		answer, err := term.ReadPassword(terminal)
		fmt.Fprintln(prompts)
		if err != nil {
			return "", err
		}
		answers = append(answers, string(answer))
	}
	if answers[0] != answers[1] {
		return "", errors.New("the passwords differ")
	}
	return answers[0], nil
}
