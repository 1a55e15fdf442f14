package main

import (
	"context"
	"errors"
	"fmt"
	"io"
	"log/slog"

	"github.com/pocedge/pocedge/internal/admin"
	"github.com/pocedge/pocedge/internal/config"
	"github.com/pocedge/pocedge/internal/edge"
	"github.com/prometheus/client_golang/prometheus"
	"github.com/prometheus/client_golang/prometheus/collectors"
	"github.com/spf13/cobra"
)

func init() { commands = append(commands, serveCommand) }

func serveCommand(env environment) *cobra.Command {
	var path string
	command := &cobra.Command{
		Use:   "serve",
		Short: "Run the edge",
		Long:  "Run the edge. Without a file it listens on loopback: handsets at port 5060, the core at 5062.",
		Args:  cobra.NoArgs,
		RunE: func(command *cobra.Command, _ []string) (err error) {
			c := config.Default()
			if path != "" {
				if c, err = config.Load(path); err != nil {
					return err
				}
			}
			return serve(command.Context(), c, newLogger(env.stderr, c.Log))
		},
	}
	command.Flags().StringVarP(&path, "config", "c", "", "read the configuration from `FILE`")
	return command
}

func serve(ctx context.Context, c config.Config, log *slog.Logger) error {
	e, err := edge.Start(c, edge.Options{Log: log})
	if err != nil {
		return err
	}
	registry := prometheus.NewRegistry()
	registry.MustRegister(e.Metrics(), collectors.NewGoCollector(), collectors.NewProcessCollector(collectors.ProcessCollectorOpts{}))
	server, err := admin.Listen(c.Admin.Listen, admin.Options{Ready: ctx.Err, Metrics: registry, Log: log})
	if err != nil {
		return errors.Join(fmt.Errorf("admin.listen: %w", err), e.Close())
	}
	log.Info("ready", "admin", server.Addr())
	<-ctx.Done()
	return errors.Join(server.Close(), e.Close())
}

func newLogger(w io.Writer, c config.Log) *slog.Logger {
	options := &slog.HandlerOptions{Level: c.Level}
	if c.Format == config.LogJSON {
		return slog.New(slog.NewJSONHandler(w, options))
	}
	return slog.New(slog.NewTextHandler(w, options))
}
