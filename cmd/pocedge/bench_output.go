package main

import (
	"context"
	"encoding/json"
	"errors"
	"fmt"
	"io"
	"strings"

	"github.com/spf13/cobra"
)

type benchReport interface{ WriteTable(io.Writer) }

// benchRun may return a report together with an error that came after it.
type benchRun func(context.Context) (benchReport, error)

func reported[R benchReport](report R, err error) (benchReport, error) {
	if err != nil {
		return nil, err
	}
	return report, nil
}

// reporting makes a command print what run returns, as a table or as JSON.
func reporting(env environment, command *cobra.Command, run benchRun) *cobra.Command {
	asJSON := command.Flags().Bool("json", false, "print JSON")
	command.Args = cobra.NoArgs
	command.RunE = func(command *cobra.Command, _ []string) error {
		report, err := run(command.Context())
		if err != nil && command.Context().Err() != nil {
			return errors.New("interrupted")
		}
		if report != nil && *asJSON {
			encoder := json.NewEncoder(env.stdout)
			encoder.SetIndent("", "  ")
			err = errors.Join(err, encoder.Encode(report))
		} else if report != nil {
			report.WriteTable(env.stdout)
		}
		return err
	}
	return command
}

// progressBar redraws one line on a terminal. Elsewhere it writes a line for each tenth.
type progressBar struct {
	out    io.Writer
	redraw bool
	tenths int // written so far
}

func (b *progressBar) show(done float64, doing string) {
	const width = 20
	filled := int(done * width)
	line := fmt.Sprintf("[%s%s] %3.0f%% %.50s", strings.Repeat("#", filled), strings.Repeat(".", width-filled), 100*done, doing)
	if b.redraw {
		fmt.Fprint(b.out, "\r", line, "\x1b[K")
	} else if tenth := int(done * 10); tenth >= b.tenths {
		b.tenths = tenth + 1
		fmt.Fprintln(b.out, line)
	}
}

func (b *progressBar) erase() {
	if b.redraw {
		fmt.Fprint(b.out, "\r\x1b[K")
	}
}
