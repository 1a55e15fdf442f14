package main

import (
	"os"

	"github.com/spf13/cobra"
	"github.com/spf13/cobra/doc"

	"github.com/pocedge/pocedge/internal/version"
)

// manualCommand is for `make package`, so that the manual cannot differ from --help.
func manualCommand(environment) *cobra.Command {
	return &cobra.Command{
		Use:    "manual FOLDER",
		Short:  "Write a man page for each command",
		Hidden: true,
		Args:   cobra.ExactArgs(1),
		RunE: func(command *cobra.Command, args []string) error {
			if err := os.MkdirAll(args[0], 0o755); err != nil {
				return err
			}
			root := command.Root()
			root.DisableAutoGenTag = true
			header := doc.GenManHeader{Section: "1", Source: "pocedge " + version.String(), Manual: "pocedge manual"}
			return doc.GenManTree(root, &header, args[0])
		},
	}
}
