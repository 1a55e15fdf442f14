package main

import (
	"errors"
	"fmt"
	"text/tabwriter"
	"time"

	"github.com/spf13/cobra"

	"github.com/pocedge/pocedge/internal/config"
	"github.com/pocedge/pocedge/internal/node/check"
)

func checkCommand(env environment) *cobra.Command {
	var file string
	command := &cobra.Command{
		Use:   "check [-c FILE]",
		Short: "Check a configuration and this host, and tell how each interface would forward",
		Long: "Check a configuration and this host, and tell how each interface would forward.\n" +
			"Run it as the user that runs the edge. It exits with 1 on an error, but not on a warning.",
		Args: cobra.NoArgs,
		RunE: func(*cobra.Command, []string) error {
			c, err := config.LoadOrDefault(file)
			if err != nil {
				return err
			}
			table := tabwriter.NewWriter(env.stdout, 0, 0, 2, ' ', 0)
			for _, finding := range check.Host(c, time.Now()) {
				fmt.Fprintf(table, "%s\t%s\t%s\n", finding.Verdict, finding.Subject, finding.Text)
				if finding.Verdict == check.Error {
					err = errors.New("the configuration will not work on this host")
				}
			}
			return errors.Join(err, table.Flush())
		},
	}
	command.Flags().StringVarP(&file, "config", "c", "", "the configuration `FILE` (default: the loopback defaults)")
	return command
}
