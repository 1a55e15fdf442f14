package client

import (
	"testing"
	"time"

	"pgregory.net/rapid"

	"github.com/pocedge/pocedge/tbcp"
)

var anyMessage = rapid.SampledFrom([]tbcp.Message{
	tbcp.Granted{}, tbcp.Taken{}, tbcp.Deny{}, tbcp.Idle{}, tbcp.QueueResponse{}, tbcp.QueueResponse{Position: 1},
	tbcp.Connect{SessionIdentity: "sip:c1@cf"}, tbcp.Revoke{Reason: tbcp.RevokePreempted},
	tbcp.Revoke{Reason: tbcp.RevokeTooLong, RetryAfter: 1}, tbcp.Revoke{Reason: tbcp.RevokeTooLong, RetryAfter: 5},
	tbcp.Revoke{Reason: tbcp.RevokePreempted, RetryAfter: 3},
})

// The server here follows no protocol at all, unlike that of the simulation.
func TestNoRequestGoesOutWhileT12Runs(t *testing.T) {
	rapid.Check(t, func(t *rapid.T) {
		s := Session{Floor: Floor{Timers: testTimers, Queuing: rapid.Bool().Draw(t, "queuing")}}
		now, barred := time.Unix(1000, 0), time.Time{}
		check := func(effects []Effect, _ error) {
			for _, e := range effects {
				if _, asks := e.Message.(tbcp.Request); asks && now.Before(barred) {
					t.Fatalf("a Request goes out %s too soon", barred.Sub(now))
				}
			}
		}
		check(s.Refer(rapid.Bool().Draw(t, "talk")))
		t.Repeat(map[string]func(*rapid.T){
			"press":   func(*rapid.T) { check(s.Press(now, tbcp.Request{})) },
			"release": func(*rapid.T) { check(s.Release(now), nil) },
			"media":   func(*rapid.T) { check(s.Media(now), nil) },
			"receive": func(t *rapid.T) {
				message := anyMessage.Draw(t, "message")
				if m, ok := message.(tbcp.Revoke); ok {
					if end := now.Add(time.Duration(m.RetryAfter) * time.Second); end.After(barred) {
						barred = end
					}
				}
				check(s.Receive(now, message), nil)
			},
			"wait": func(*rapid.T) {
				now = now.Add(time.Second)
				check(s.Expire(now), nil)
			},
		})
		if _, err := s.Press(now, tbcp.Request{}); err != nil && !now.Before(barred) {
			t.Fatalf("a press is refused with no retry-after running: %v", err)
		}
	})
}
