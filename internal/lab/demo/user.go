package demo

import (
	"cmp"
	"context"
	"fmt"
	"strconv"
	"strings"
	"sync/atomic"
	"time"

	"github.com/pocedge/pocedge/internal/lab/audio"
	"github.com/pocedge/pocedge/internal/lab/handset"
	"github.com/pocedge/pocedge/sip"
	"github.com/pocedge/pocedge/tbcp"
)

// handsetPort begins a stretch in which Wireshark expects no other protocol, as it does on some ephemeral ports.
const handsetPort = 14601

// role is one of the three users.
type role struct {
	name         string
	pitch        float64
	priority     tbcp.Priority
	losesConnect bool // the first one
}

var roles = [...]role{
	{name: "Ann", pitch: 300, priority: tbcp.PriorityNormal},
	{name: "Bob", pitch: 440, priority: tbcp.PriorityNormal},
	{name: "Carol", pitch: 620, priority: tbcp.PriorityPreemptive, losesConnect: true},
}

func (r role) uri() sip.URI { return sip.NewURI(strings.ToLower(r.name), domain) }

// user is a role with its handset, and all that the handset has heard.
type user struct {
	role
	handset *handset.Handset
	session *handset.Session
	column  column
	voice   []int16     // longer than any turn: the scenario says when to stop
	cued    atomic.Bool // and when to start
	heard   []handset.Burst
}

func (s *scenario) startHandsets(ctx context.Context, n *network) error {
	for i, r := range roles {
		var connectSeen atomic.Bool
		u := &user{role: r, column: column(i), voice: audio.Sweep(r.pitch, 20*time.Second)}
		h, err := handset.Start(ctx, handset.Config{
			Edge:  handset.Edge{Transport: sip.UDP, Host: n.access.Addr().String(), Port: strconv.Itoa(int(n.access.Port()))},
			Local: n.handsetAddrs[i], Port: handsetPort, Within: n.handsets.Do,
			User: sip.Address{Name: r.name, URI: r.uri()}, Factory: factory,
			Priority: r.priority, Queuing: true, Cue: u.cued.Load,
			Tap: func(d handset.Datagram) { s.wire.see(d.From, d.To, d.Payload, d.Lost) },
			Lose: func(payload []byte) bool {
				if t, _ := tbcp.Peek(payload); t == tbcp.TypeConnect {
					return r.losesConnect && !connectSeen.Swap(true)
				}
				return s.lose != nil && s.lose(r.name, payload)
			},
		})
		if err != nil {
			return err
		}
		u.handset, s.users = h, append(s.users, u)
	}
	return nil
}

// hangUp closes the handsets, and so their sessions.
func (s *scenario) hangUp() (err error) {
	for _, u := range s.users {
		err = cmp.Or(err, u.handset.Finish(func(e handset.Event) error {
			u.note(e)
			return nil
		}))
	}
	return err
}

func (u *user) note(e handset.Event) {
	if e.Kind == handset.Heard {
		u.heard = append(u.heard, e.Burst)
	}
}

// await skips to the next event of a kind in one of the user's sessions.
func (u *user) await(ctx context.Context, session *handset.Session, kind handset.Kind) (handset.Event, error) {
	for {
		e, err := u.handset.Next(ctx)
		if err != nil {
			return e, fmt.Errorf("%s waited in vain: %w", u.name, err)
		}
		u.note(e)
		switch {
		case e.Kind == kind && e.Session == session:
			return e, nil
		case e.Kind == handset.Failed, e.Kind == handset.Denied, e.Kind == handset.Closed:
			return e, fmt.Errorf("%s: %s", u.name, e)
		}
	}
}
