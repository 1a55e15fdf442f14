package main

import (
	"fmt"
	"os"
	"os/signal"
	"syscall"

	"github.com/pocedge/pocedge/bpf"
	"github.com/pocedge/pocedge/internal/config"
	"github.com/pocedge/pocedge/internal/node/daemon"
	"github.com/spf13/cobra"
)

func serveCommand(env environment) *cobra.Command {
	var path string
	command := &cobra.Command{
		Use:   "serve",
		Short: "Run the edge",
		Long: `Run the edge. Without a file it listens on loopback: handsets at port 5060, the core at 5062.

SIGHUP reloads controlling servers, trusted sources, users, limits and certificates.
With state.dir set, SIGTERM leaves calls standing for the next start.`,
		Args: cobra.NoArgs,
		RunE: func(command *cobra.Command, _ []string) error {
			hangup := make(chan os.Signal, 1)
			signal.Notify(hangup, syscall.SIGHUP)
			defer signal.Stop(hangup)
			load := func() (config.Config, error) { return config.LoadOrDefault(path) }
			return daemon.Run(command.Context(), daemon.Options{Load: load, Hangup: hangup, Log: env.stderr, NotifySocket: os.Getenv("NOTIFY_SOCKET")})
		},
	}
	command.Flags().StringVarP(&path, "config", "c", "", "read the configuration from `FILE`")
	return command
}

func cleanupCommand(env environment) *cobra.Command {
	var path string
	command := &cobra.Command{
		Use:   "cleanup",
		Short: "Remove the programs and flows that a stopped edge left in the kernel",
		Args:  cobra.NoArgs,
		RunE: func(*cobra.Command, []string) error {
			c, err := config.LoadOrDefault(path)
			if err != nil {
				return err
			}
			removed, err := bpf.Remove(c.Fastpath.Pin)
			if removed {
				fmt.Fprintln(env.stdout, "removed", c.Fastpath.Pin)
			} else if err == nil {
				fmt.Fprintln(env.stdout, "nothing is pinned at", c.Fastpath.Pin)
			}
			return err
		},
	}
	command.Flags().StringVarP(&path, "config", "c", "", "read fastpath.pin from `FILE`")
	return command
}
