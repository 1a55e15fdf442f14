package edge

import (
	"time"

	"github.com/pocedge/pocedge/internal/admin/api"
	"github.com/pocedge/pocedge/proxy"
	"github.com/pocedge/pocedge/tbcp"
)

// talk is the bursts that came from one side of a call. It changes without a
// write, and so is stored only along with other things.
type talk struct {
	Bursts int
	Time   time.Duration // of those that have ended
}

// burst is the turn that somebody has now.
type burst struct {
	side      proxy.Side // Access for the call's own user
	ssrc      uint32
	uri, name string
	since     time.Time
}

// followFloor keeps track of who talks, by the messages that cross the edge.
func (c *call) followFloor(from proxy.Side, message tbcp.Message) {
	e, own := c.user.edge, c.burst != nil && c.burst.side == proxy.Access
	now := e.loop.Now()
	if from == proxy.Access { // a handset can ask for the floor and give it up, and no more
		switch message.Type() {
		case tbcp.TypeRequest:
			if c.requested.IsZero() && !own {
				c.requested = now
			}
		case tbcp.TypeRelease:
			if c.requested = (time.Time{}); own {
				c.endBurst()
			}
		}
		return
	}
	switch message.Type() {
	case tbcp.TypeGranted:
		if !c.requested.IsZero() {
			e.metrics.requestToGrant.Observe(now.Sub(c.requested).Seconds())
		}
		if c.requested = (time.Time{}); !own {
			c.beginBurst(&burst{side: proxy.Access, uri: string(c.user.id), name: c.ownName(), since: now})
		}
	case tbcp.TypeTaken, tbcp.TypeTakenAckWanted:
		m, _ := message.(tbcp.Taken) // one that cannot be read names nobody
		if c.burst == nil || own || c.burst.ssrc != m.SSRC || c.burst.uri != m.URI {
			c.beginBurst(&burst{proxy.Core, m.SSRC, m.URI, m.Name, now})
		}
	case tbcp.TypeIdle:
		c.endBurst()
	case tbcp.TypeDeny, tbcp.TypeQueueResponse: // a wait in the queue is no measure of the network
		c.requested = time.Time{}
	}
}

func (c *call) ownName() string {
	if c.session != nil {
		return c.session.Owner.Name
	}
	return c.access.Dialog.Remote.Name
}

func (c *call) beginBurst(b *burst) {
	e := c.user.edge
	c.endBurst()
	c.burst = b
	c.Talk[b.side].Bursts++
	e.roster.talking++
	e.metrics.bursts.WithLabelValues(b.side.String()).Inc()
}

func (c *call) endBurst() {
	if e, b := c.user.edge, c.burst; b != nil {
		c.Talk[b.side].Time += e.loop.Now().Sub(b.since)
		c.burst = nil
		e.roster.talking--
	}
}

// traffic is what has come from a side, the running burst included.
func (c *call) traffic(from proxy.Side, count proxy.Count) api.Traffic {
	t := c.Talk[from]
	if c.burst != nil && c.burst.side == from {
		t.Time += c.user.edge.loop.Now().Sub(c.burst.since)
	}
	return api.Traffic{Packets: count.Packets, Bytes: count.Bytes, Bursts: t.Bursts, TalkTime: inSeconds(t.Time)}
}

// inSeconds is exact to the millisecond, and never negative even if the clock was set back.
func inSeconds(d time.Duration) float64 { return float64(max(d, 0).Milliseconds()) / 1000 }
