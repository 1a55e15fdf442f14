package main

import (
	"fmt"

	"github.com/pocedge/pocedge/internal/config"
	"github.com/pocedge/pocedge/internal/node/cluster"
	"github.com/spf13/cobra"
)

func migrateCommand(env environment) *cobra.Command {
	var path, dir string
	command := &cobra.Command{
		Use:   "migrate -c FILE",
		Short: "Move a stopped edge's sessions and calls from the embedded store to Redis",
		Args:  cobra.NoArgs,
		RunE: func(*cobra.Command, []string) error {
			c, err := config.LoadOrDefault(path)
			if err != nil {
				return err
			}
			count, err := cluster.Migrate(c, dir)
			if err == nil {
				fmt.Fprintf(env.stdout, "moved %d records to node %s\n", count, c.Node())
			}
			return err
		},
	}
	command.Flags().StringVarP(&path, "config", "c", "", "read state.redis from `FILE`")
	command.Flags().StringVar(&dir, "from", "/var/lib/pocedge", "the former state.dir, a `FOLDER`")
	return command
}
