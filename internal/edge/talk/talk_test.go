package talk

import (
	"fmt"
	"testing"
	"time"

	"github.com/pocedge/pocedge/internal/testkit/script"
	"github.com/pocedge/pocedge/proxy"
	"github.com/pocedge/pocedge/tbcp"
)

func message(e script.Event) tbcp.Message {
	m, known := map[string]tbcp.Message{
		"Request": tbcp.Request{}, "Granted": tbcp.Granted{}, "Deny": tbcp.Deny{}, "Queued": tbcp.QueueResponse{},
		"Release": tbcp.Release{}, "Idle": tbcp.Idle{},
		"Taken": tbcp.Taken{SSRC: uint32(e.Int("ssrc", 0)), URI: e.Options["uri"], Name: e.Options["name"], AckWanted: e.Has("ack")},
	}[e.Word(0)]
	if !known {
		e.Fail()
	}
	return m
}

func TestScripts(t *testing.T) {
	script.Run(t, "testdata/*.txt", func(*testing.T) script.Machine {
		var f Floor
		start := time.Unix(1000, 0)
		now := start
		return func(e script.Event) []string {
			var did []string
			var change Change
			before := f.Burst
			switch e.Verb {
			case "after":
				now = now.Add(e.Duration())
			case "handset":
				change = f.Follow(now, proxy.Access, message(e))
			case "server":
				change = f.Follow(now, proxy.Core, message(e))
			case "stop":
				f.EndBurst(now)
			case "totals":
				did = append(did, fmt.Sprint("access ", f.Total(now, proxy.Access)), fmt.Sprint("core ", f.Total(now, proxy.Core)))
			default:
				e.Fail()
			}
			if change.Granted {
				did = append(did, fmt.Sprint("granted after ", change.Delay))
			}
			if b := f.Burst; change.Began {
				did = append(did, fmt.Sprintf("%s talks from %s as %d %q %q", b.Side, b.Since.Sub(start), b.SSRC, b.URI, b.Name))
			} else if b == nil && before != nil {
				did = append(did, "free")
			}
			return script.Line(did...)
		}
	})
}
