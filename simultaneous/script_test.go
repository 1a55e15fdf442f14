package simultaneous

import (
	"fmt"
	"testing"
	"time"

	"github.com/pocedge/pocedge/internal/testkit/script"
	"github.com/pocedge/pocedge/tbcp"
)

var floorMessages = map[string]tbcp.Type{
	"Granted": tbcp.TypeGranted, "Taken": tbcp.TypeTaken, "Taken+ack": tbcp.TypeTakenAckWanted, "Idle": tbcp.TypeIdle,
	"Release": tbcp.TypeRelease, "Revoke": tbcp.TypeRevoke, "Deny": tbcp.TypeDeny, "Request": tbcp.TypeRequest,
}

func TestScripts(t *testing.T) {
	script.Run(t, "testdata/*.txt", func(*testing.T) script.Machine {
		p := player{user: User{Hold: 3 * time.Second}, now: time.Unix(1000, 0), kernel: map[CallID]Activity{}}
		return p.play
	})
}

type player struct {
	user   User
	now    time.Time
	kernel map[CallID]Activity
}

func (p *player) play(e script.Event) []string {
	before := p.user.Deadline
	var said []string
	for _, change := range p.apply(e) {
		said = append(said, fmt.Sprint(change.Call, " ", change.Verdict))
	}
	switch due := p.user.Deadline; {
	case due.Equal(before):
	case due.IsZero():
		said = append(said, "no deadline")
	default:
		said = append(said, fmt.Sprint("deadline in ", due.Sub(p.now)))
	}
	return script.Line(said...)
}

func (p *player) apply(e script.Event) []Change {
	u := &p.user
	if e.Verb == "after" {
		p.now = p.now.Add(e.Duration())
		if u.Deadline.IsZero() || p.now.Before(u.Deadline) {
			return nil
		}
		return u.Expire(p.now, func(id CallID) Activity { return p.kernel[id] })
	}
	id := CallID(e.Word(0))
	seen := p.kernel[id]
	preferences := Preferences{Primary: e.Has("primary"), Locked: e.Has("locked")}
	switch e.Verb {
	case "add":
		return u.Add(p.now, id, preferences)
	case "prefer":
		return u.Prefer(p.now, id, preferences)
	case "remove":
		return u.Remove(p.now, id)
	case "rtp": // toward the user; only a watched call's packets reach the machine
		p.kernel[id] = Activity{ToUser: p.now, FromUser: seen.FromUser}
		if u.call(id).Verdict == Watch {
			return u.Speech(p.now, id)
		}
		return nil
	case "reported": // late, for a call that is no longer watched
		return u.Speech(p.now, id)
	case "talk":
		p.kernel[id] = Activity{ToUser: seen.ToUser, FromUser: p.now}
		return nil
	}
	message, known := floorMessages[e.Verb]
	if !known {
		e.Fail()
	}
	return u.Floor(p.now, id, message)
}
