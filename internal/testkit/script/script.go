// Package script tests machines with text files that read like a protocol trace.
//
// A line is an event for the machine; the lines after it that start with an
// arrow are what the machine did. Blank lines and lines that start with # are
// commentary, and "== title" starts a case on a fresh machine:
//
//	== 6.3.5.3.7 T15 repeats Connect
//	invite answer=auto
//	→ send Connect, answer 200, start T15
//	after 1s
//	→ send Connect, start T15
//
// "go test -update" rewrites the arrows, to be reviewed as a diff.
package script

import (
	"flag"
	"os"
	"path/filepath"
	"slices"
	"strings"
	"testing"

	"github.com/google/go-cmp/cmp"
)

const (
	arrow     = "→ "
	caseStart = "== "
)

var update = flag.Bool("update", false, "rewrite the results in script files")

// Machine takes one event and returns what it did, a line for each arrow.
type Machine func(Event) []string

// Run plays each case of each file that matches pattern on a machine from start.
func Run(t *testing.T, pattern string, start func(*testing.T) Machine) {
	t.Helper()
	paths, err := filepath.Glob(pattern)
	if err != nil || len(paths) == 0 {
		t.Fatalf("no script matches %s", pattern)
	}
	for _, path := range paths {
		text, err := os.ReadFile(path)
		if err != nil {
			t.Fatal(err)
		}
		cases := splitCases(strings.Split(string(text), "\n"))
		var transcript []string
		for _, want := range cases {
			got := want
			if title, ok := strings.CutPrefix(want[0], caseStart); ok {
				t.Run(title, func(t *testing.T) {
					got = play(t, start(t), want)
					if diff := cmp.Diff(want, got); diff != "" && !*update {
						t.Errorf("%s (-want +got):\n%s", path, diff)
					}
				})
			} else if slices.ContainsFunc(want, isEvent) {
				t.Errorf("%s has events before its first %q line", path, caseStart)
			}
			transcript = append(transcript, got...)
		}
		if *update {
			if err := os.WriteFile(path, []byte(strings.Join(transcript, "\n")), 0o644); err != nil {
				t.Fatal(err)
			}
		}
	}
}

func splitCases(lines []string) (cases [][]string) {
	for i, line := range lines {
		if i == 0 || strings.HasPrefix(line, caseStart) {
			cases = append(cases, nil)
		}
		cases[len(cases)-1] = append(cases[len(cases)-1], line)
	}
	return cases
}

func play(t *testing.T, machine Machine, lines []string) (transcript []string) {
	for _, line := range lines {
		if strings.HasPrefix(line, arrow) {
			continue
		}
		transcript = append(transcript, line)
		if isEvent(line) {
			for _, result := range machine(parseEvent(t, line)) {
				transcript = append(transcript, arrow+result)
			}
		}
	}
	return transcript
}

func isEvent(line string) bool {
	return strings.TrimSpace(line) != "" && !strings.HasPrefix(line, "#") && !strings.HasPrefix(line, caseStart)
}

// Line joins what a machine did into one result line, or none if it did nothing.
func Line(effects ...string) []string {
	if len(effects) == 0 {
		return nil
	}
	return []string{strings.Join(effects, ", ")}
}
