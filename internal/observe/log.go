package observe

import (
	"context"
	"fmt"
	"log/slog"
	"strings"
	"time"

	"github.com/pocedge/pocedge/internal/observe/event"
	"github.com/pocedge/pocedge/sip"
)

// eventLog writes the log's lines about requests, sessions and calls.
type eventLog struct{ *slog.Logger }

// Observe takes care to make a line cheaply, since in a crowd nearly all are suppressed.
func (log eventLog) Observe(e event.Event) {
	switch e := e.(type) {
	case event.Refused:
		// Every login begins with a challenge.
		if r := e.Request; log.takes(slog.LevelInfo) && sip.AsRefusal(e.Err).Status != sip.StatusUnauthorized {
			log.line(slog.LevelInfo, "request refused", slog.String("side", e.Side.String()), brief("method", r.Method),
				slog.Any("source", r.Flow.Remote), brief("from", r.From.URI.AOR()), brief("error", unquoted(e.Err)))
		}
	case event.SessionOpened:
		if log.takes(slog.LevelDebug) {
			log.Debug("session opened", "user", e.User, "source", e.Source)
		}
	case event.SessionEnded:
		if log.takes(slog.LevelDebug) {
			log.Debug("session ended", "user", e.User, "cause", e.Cause)
		}
	case event.CallEnded:
		if c := &e.Call; !e.Shutdown && log.takes(slog.LevelInfo) {
			log.line(slog.LevelInfo, "call ended", slog.String("call", c.ID), slog.String("user", c.User), brief("peer", c.Peer), slog.String("cause", c.Cause))
		}
	}
}

func (log eventLog) takes(level slog.Level) bool { return log.Enabled(context.Background(), level) }

// line spares itself the walk of the stack that a Logger makes for each line.
func (log eventLog) line(level slog.Level, message string, attrs ...slog.Attr) {
	record := slog.NewRecord(time.Now(), level, message, 0)
	record.AddAttrs(attrs...)
	_ = log.Handler().Handle(context.Background(), record) // as a Logger does
}

// unquoted cuts an error where it begins to quote its input, which may hold a key or a password.
func unquoted(err error) string {
	text, _, quotes := strings.Cut(err.Error(), `"`)
	if quotes {
		text += "..."
	}
	return text
}

// brief keeps a peer from choosing how long a log line is.
func brief[Text ~string](key string, text Text) slog.Attr {
	const longest = 256
	if len(text) > longest {
		return slog.String(key, fmt.Sprintf("%.*s", longest, text))
	}
	return slog.String(key, string(text))
}
