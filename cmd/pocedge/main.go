// Command pocedge is the Participating function of OMA Push-to-talk over Cellular.
package main

import (
	"context"
	"fmt"
	"io"
	"os"
	"os/signal"
	"syscall"

	"github.com/spf13/cobra"
)

// environment is what a command may touch of the process. Tests replace it.
type environment struct {
	stdin          io.Reader
	stdout, stderr io.Writer
}

var commands = []func(environment) *cobra.Command{
	serveCommand, checkCommand, userCommand, cleanupCommand, migrateCommand,
	statusCommand, sessionsCommand, callsCommand, traceCommand, hangupCommand, drainCommand,
	demoCommand, controllerCommand, handsetCommand, benchCommand,
	versionCommand, manualCommand,
}

func main() {
	ctx, stop := signal.NotifyContext(context.Background(), os.Interrupt, syscall.SIGTERM)
	status := run(ctx, environment{os.Stdin, os.Stdout, os.Stderr}, os.Args[1:])
	stop()
	os.Exit(status)
}

// run executes one command line and returns its exit status.
func run(ctx context.Context, env environment, args []string) int {
	root := &cobra.Command{
		Use:           "pocedge",
		Short:         "A push-to-talk edge between handsets and controlling servers",
		SilenceUsage:  true,
		SilenceErrors: true,
	}
	for _, command := range commands {
		root.AddCommand(command(env))
	}
	root.SetArgs(args)
	root.SetIn(env.stdin)
	root.SetOut(env.stdout)
	root.SetErr(env.stderr)
	if err := root.ExecuteContext(ctx); err != nil {
		fmt.Fprintln(env.stderr, "pocedge:", err)
		return 1
	}
	return 0
}
