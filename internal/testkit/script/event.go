package script

import (
	"slices"
	"strconv"
	"strings"
	"testing"
	"time"
)

// Event is one line of a script: a verb, then words and key=value options.
// Its methods fail the test when the line does not have what they look for.
type Event struct {
	Verb    string
	Words   []string
	Options map[string]string
	t       *testing.T
	line    string
}

func parseEvent(t *testing.T, line string) Event {
	fields := strings.Fields(line)
	e := Event{Verb: fields[0], Options: map[string]string{}, t: t, line: line}
	for _, field := range fields[1:] {
		if key, value, ok := strings.Cut(field, "="); ok {
			e.Options[key] = value
		} else {
			e.Words = append(e.Words, field)
		}
	}
	return e
}

// Fail ends the test because the line makes no sense to its machine.
func (e Event) Fail() {
	e.t.Helper()
	e.t.Fatalf("cannot play %q", e.line)
}

// Has reports whether word is among the event's words.
func (e Event) Has(word string) bool { return slices.Contains(e.Words, word) }

// Word returns the i-th word after the verb.
func (e Event) Word(i int) string {
	if i >= len(e.Words) {
		e.Fail()
	}
	return e.Words[i]
}

// Duration reads the first word as a duration, as in "after 1s".
func (e Event) Duration() time.Duration {
	d, err := time.ParseDuration(e.Word(0))
	if err != nil {
		e.Fail()
	}
	return d
}

// Int reads an option as a number, or gives fallback when it is absent.
func (e Event) Int(key string, fallback int) int {
	text, ok := e.Options[key]
	if !ok {
		return fallback
	}
	n, err := strconv.Atoi(text)
	if err != nil {
		e.Fail()
	}
	return n
}
