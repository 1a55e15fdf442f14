package logging

import (
	"errors"
	"fmt"
	"log/slog"
	"strings"
	"testing"
	"time"

	"github.com/pocedge/pocedge/internal/config"
	"github.com/pocedge/pocedge/sip"
)

func TestAFloodIsCutAndCountedAndHidesNothingElse(t *testing.T) {
	var out strings.Builder
	h, now := New(&out, config.Log{}).With("side", "access").Handler(), time.Now()
	log := func(at time.Time, message string) {
		if err := h.Handle(t.Context(), slog.NewRecord(at, slog.LevelInfo, message, 0)); err != nil {
			t.Fatal(err)
		}
	}
	for range 5000 {
		log(now, "flood")
	}
	log(now, "other")
	log(now.Add(time.Second), "flood")
	if text := out.String(); strings.Count(text, "flood") != 101 || !strings.Contains(text, "other") || !strings.HasSuffix(text, "suppressed=4900\n") {
		t.Errorf("got:\n%s", text)
	}
}

// net/http puts a client's address into the message itself.
func TestEverNewMessagesAreLimitedToo(t *testing.T) {
	var out strings.Builder
	h, now := New(&out, config.Log{}).Handler(), time.Now()
	for i := range 5 * maxMessages {
		if err := h.Handle(t.Context(), slog.NewRecord(now, slog.LevelWarn, fmt.Sprint("client ", i), 0)); err != nil {
			t.Fatal(err)
		}
	}
	if lines := strings.Count(out.String(), "\n"); lines != maxMessages+burst {
		t.Errorf("got %d lines", lines)
	}
}

func TestJSONHasNamesAndNoPasswords(t *testing.T) {
	var out strings.Builder
	New(&out, config.Log{Format: config.LogJSON}).Info("m", "month", time.May, "count", 3, "error", errors.New("dial redis://:hunter2@192.0.2.1"), "user", sip.URI("https://ann:hunter2@h"))
	if want := `"month":"May","count":3,"error":"dial redis://:xxxxx@192.0.2.1","user":"https://ann:xxxxx@h"}`; !strings.Contains(out.String(), want) {
		t.Errorf("got %s", &out)
	}
}
