package main

import (
	"cmp"
	"errors"
	"os"

	"github.com/spf13/cobra"

	"github.com/pocedge/pocedge/internal/lab/demo"
)

func demoCommand(env environment) *cobra.Command {
	var pcap string
	options := demo.Options{Out: env.stdout, Colour: wantsColour(env.stdout)}
	command := &cobra.Command{
		Use:   "demo",
		Short: "Run three handsets, the edge and a controller, and show what they say",
		Long: "Plays a short story of push-to-talk through a real edge, prints the messages as a ladder, and fails\n" +
			"if the audio heard is not the audio sent. As root it builds network namespaces and uses the\n" +
			"kernel path; otherwise it runs on loopback in user space.",
		Args: cobra.NoArgs,
		RunE: func(cmd *cobra.Command, _ []string) (err error) {
			if options.Program, err = os.Executable(); err != nil {
				return err
			}
			if pcap != "" {
				var file *os.File
				if file, err = os.Create(pcap); err != nil {
					return err
				}
				defer func() { err = cmp.Or(err, file.Close()) }()
				options.Pcap = file
			}
			if err = demo.Run(cmd.Context(), options); err != nil && cmd.Context().Err() != nil {
				return errors.New("interrupted")
			}
			return err
		},
	}
	command.Flags().StringVar(&pcap, "pcap", "", "write every datagram to this `FILE`, for Wireshark")
	command.Flags().BoolVar(&options.Loopback, "loopback", false, "run on loopback in user space, even as root")
	return command
}
