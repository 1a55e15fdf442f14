package observe

import (
	"fmt"
	"log/slog"
	"strings"

	"github.com/pocedge/pocedge/internal/observe/event"
	"github.com/pocedge/pocedge/sip"
)

// eventLog writes the log's lines about requests, sessions and calls.
type eventLog struct{ *slog.Logger }

func (log eventLog) Observe(e event.Event) {
	switch e := e.(type) {
	case event.Refused:
		if r := e.Request; sip.AsRefusal(e.Err).Status != sip.StatusUnauthorized { // every login begins with a challenge
			log.Info("request refused", "side", e.Side, "method", brief(r.Method), "source", r.Flow.Remote, "from", brief(r.From.URI.AOR()), "error", brief(unquoted(e.Err)))
		}
	case event.SessionOpened:
		log.Debug("session opened", "user", e.User, "source", e.Source)
	case event.SessionEnded:
		log.Debug("session ended", "user", e.User, "cause", e.Cause)
	case event.CallEnded:
		if c := e.Call; !e.Shutdown {
			log.Info("call ended", "call", c.ID, "user", c.User, "peer", brief(c.Peer), "cause", c.Cause)
		}
	}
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
func brief[Text ~string](text Text) string { return fmt.Sprintf("%.256s", text) }
