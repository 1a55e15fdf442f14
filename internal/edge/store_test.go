package edge

import (
	"bytes"
	"encoding/json"
	"strings"
	"time"

	"github.com/google/go-cmp/cmp"

	"github.com/pocedge/pocedge/internal/edge/record"
	"github.com/pocedge/pocedge/internal/edge/talk"
	"github.com/pocedge/pocedge/internal/node/store"
	"github.com/pocedge/pocedge/internal/testkit/testenv"
	"github.com/pocedge/pocedge/proxy"
	"github.com/pocedge/pocedge/sip"
)

// auditStore checks that the store comes to hold every user as the edge has it, without any further event.
func (r *rig) auditStore() {
	r.Helper()
	if r.store == nil {
		return
	}
	// A latch is in the relay a moment before the edge hears of it.
	for deadline := time.Now().Add(testenv.Patience); ; {
		r.settle()
		diff := look(r, r.unstored)
		if diff == "" {
			return
		} else if time.Now().After(deadline) {
			r.Fatalf("a change was not stored (-stored +now):\n%s", diff)
		}
	}
}

func (r *rig) unstored() (diff string) {
	stored := map[sip.URI][]byte{}
	for id := range r.edge.users {
		stored[id] = nil
	}
	for key, record := range r.store.copy().records {
		if id, isUser := strings.CutPrefix(string(key), store.UserPrefix); isUser {
			stored[sip.URI(id)] = record
		}
	}
	for id, record := range stored {
		if now := r.edge.record(id); !bytes.Equal(record, now) {
			diff += cmp.Diff(lasting(record), lasting(now))
		}
	}
	return diff
}

// lasting returns a record without what is stored only in passing: talk, gates, and the figures of packets.
func lasting(value []byte) string {
	u, err := record.Decode(value, time.Unix(0, 0))
	if err != nil {
		return string(value)
	}
	for i := range u.Calls {
		c := &u.Calls[i]
		if c.Talk = ([2]talk.Tally{}); c.Bridge != nil {
			c.Bridge.Gate, c.Bridge.Retired = 0, [2]proxy.Tally{}
			for j := range c.Bridge.Flows {
				c.Bridge.Flows[j].Tally, c.Bridge.Flows[j].Talkers = proxy.Tally{}, nil
			}
		}
	}
	text, _ := json.MarshalIndent(u, "", " ")
	return string(text)
}
