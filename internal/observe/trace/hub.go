package trace

import (
	"context"
	"fmt"
	"maps"
	"net/http"
	"slices"
	"sync"
	"sync/atomic"
	"time"

	"github.com/pocedge/pocedge/internal/admin/api"
	"github.com/pocedge/pocedge/internal/observe/backlog"
	"github.com/pocedge/pocedge/internal/observe/event"
	"github.com/pocedge/pocedge/proxy"
	"github.com/pocedge/pocedge/sip"
)

const (
	maxReaders  = 16
	queueLength = 4096
)

// Hub holds the live traces. Its zero value is ready, for any goroutine, and
// while nobody is traced each of its hooks is one atomic load.
type Hub struct {
	feeds atomic.Pointer[map[sip.URI]*feed] // replaced, never changed

	mu      sync.Mutex // orders Open and Close
	readers int
}

// Reader is one operator's trace of a user. It loses events rather than hold anything up.
type Reader struct {
	hub     *Hub
	feed    *feed
	media   bool
	events  chan api.Event
	backlog backlog.Bytes
	lost    atomic.Uint64
}

func (h *Hub) current() map[sip.URI]*feed {
	if feeds := h.feeds.Load(); feeds != nil {
		return *feeds
	}
	return nil
}

// Open begins a trace. The edge then tells of the legs that the user has already.
func (h *Hub) Open(relay *proxy.Relay, user sip.URI, media bool) (*Reader, error) {
	h.mu.Lock()
	defer h.mu.Unlock()
	if h.readers == maxReaders {
		return nil, &api.Error{Status: http.StatusTooManyRequests, Message: fmt.Sprintf("%d traces are running, which is the limit", maxReaders)}
	}
	f := h.current()[user]
	if f == nil {
		var err error
		if f, err = newFeed(relay, user); err != nil {
			return nil, err
		}
		feeds := map[sip.URI]*feed{user: f}
		maps.Copy(feeds, h.current())
		h.feeds.Store(&feeds)
	}
	r := &Reader{hub: h, feed: f, media: media, events: make(chan api.Event, queueLength)}
	h.readers++
	f.mu.Lock()
	defer f.mu.Unlock()
	f.readers = append(f.readers, r)
	return r, nil
}

// Readers returns how many traces are open.
func (h *Hub) Readers() int {
	h.mu.Lock()
	defer h.mu.Unlock()
	return h.readers
}

// attach has a leg's dialog and ports traced if its user is. Either may be missing as yet.
func (h *Hub) attach(leg event.LegBound) {
	if f := h.current()[leg.User]; f != nil {
		if f.follow(leg.Side, leg.CallID); leg.Media != nil {
			leg.Media.SetTrace(f.media)
		}
	}
}

func (h *Hub) see(m event.Message, head Head) {
	for _, f := range h.current() {
		f.seeSIP(m.Side, m.Flow, m.Sent, head, m.Data)
	}
}

// Read passes events on until ctx ends or take fails. With each it says whether more are waiting.
func (r *Reader) Read(ctx context.Context, take func(next api.Event, more bool) error) error {
	err := take(api.NewNote(time.Now(), "tracing "+string(r.feed.user)), false)
	for err == nil {
		select {
		case <-ctx.Done():
			return nil
		case next := <-r.events:
			r.backlog.Taken(len(next.Data))
			err = take(next, len(r.events) > 0)
		}
		if err != nil || len(r.events) > 0 { // what was lost came after all that is queued
			continue
		}
		if lost := r.lost.Swap(0); lost > 0 {
			err = take(lostNote(lost), false)
		}
	}
	return err
}

func lostNote(lost uint64) api.Event {
	note := api.NewNote(time.Now(), count(int(lost), "event")+" missed")
	note.Lost = lost
	return note
}

// Close ends the trace.
func (r *Reader) Close() {
	h, f := r.hub, r.feed
	h.mu.Lock()
	defer h.mu.Unlock()
	h.readers--
	f.mu.Lock()
	f.readers = slices.DeleteFunc(f.readers, func(o *Reader) bool { return o == r })
	last := len(f.readers) == 0
	f.mu.Unlock()
	if last {
		feeds := maps.Clone(h.current())
		delete(feeds, f.user)
		h.feeds.Store(&feeds)
		f.close()
	}
}
