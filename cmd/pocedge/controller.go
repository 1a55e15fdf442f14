package main

import (
	"fmt"
	"log/slog"
	"strings"

	"github.com/spf13/cobra"

	"github.com/pocedge/pocedge/internal/config"
	"github.com/pocedge/pocedge/internal/lab/controller"
	"github.com/pocedge/pocedge/internal/observe/logging"
)

func controllerCommand(env environment) *cobra.Command {
	command := &cobra.Command{
		Use:   "controller",
		Short: "Run a controlling server, for labs and probes",
		Long: "Run a controlling server for 1-1, ad hoc, pre-arranged and chat calls.\n" +
			"Groups come from the file; flags override it. It authenticates nobody.",
		Example: "  pocedge controller --sip udp://127.0.0.1:5070 --priority pre-emptive --t4 0",
		Args:    cobra.NoArgs,
	}
	flags := command.Flags()
	flags.SortFlags = false
	file := flags.StringP("config", "c", "", "read groups and settings from this `FILE`")
	verbose := flags.BoolP("verbose", "v", false, "log every floor message")

	d := controller.Defaults()
	settings := map[string]*[]string{}
	for _, s := range [][3]string{
		{"sip", "listen on this `URL`; may be repeated", d.SIP[0].String()},
		{"edge", "send invitations to this SIP `URI`", "where the inviting request came from"},
		{"trusted", "take requests only from this `NETWORK`; may be repeated", "anywhere"},
		{"ports", "the `RANGE` of media ports", fmt.Sprintf("%d-%d", d.FirstPort, d.LastPort)},
		{"priority", "users' highest `PRIORITY`: listen-only, normal, high or pre-emptive", d.Priority.String()},
		{"t1", "`TIME` without media that ends a burst", d.Floor.T1.String()},
		{"t2", "longest `TIME` to talk", d.Floor.T2.String()},
		{"t3", "`TIME` of grace after Revoke", d.Floor.T3.String()},
		{"t4", "`TIME` without a burst that ends a call; 0 is never", d.Floor.T4.String()},
		{"t7", "`TIME` until Idle is first repeated", d.Floor.T7.String()},
		{"t8", "`TIME` between Revokes", d.Floor.T8.String()},
		{"t9", "`TIME` to wait after talking too long", d.Floor.T9.String()},
	} {
		settings[s[0]] = flags.StringArray(s[0], nil, fmt.Sprintf("%s (default %s)", s[1], s[2]))
	}

	command.RunE = func(cmd *cobra.Command, _ []string) error {
		given := map[string]string{}
		for name, values := range settings {
			if flags.Changed(name) {
				given[name] = strings.Join(*values, ",")
			}
		}
		c, err := controller.Load(*file, given)
		if err != nil {
			return err
		}
		lines := logging.NewQueue(env.stderr, config.Log{})
		defer lines.Flush()
		c.Log, c.LogFloor = slog.New(slog.NewTextHandler(lines, nil)), *verbose
		server, err := controller.Start(cmd.Context(), c)
		if err != nil {
			return err
		}
		c.Log.Info("listening", "sip", server.Endpoints(), "groups", len(c.Groups))
		<-cmd.Context().Done()
		server.Close()
		c.Log.Info("stopped", "drops", server.Drops())
		return nil
	}
	return command
}
