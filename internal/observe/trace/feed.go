package trace

import (
	"bytes"
	"net/netip"
	"slices"
	"strings"
	"sync"
	"time"

	"github.com/pocedge/pocedge/internal/admin/api"
	"github.com/pocedge/pocedge/internal/observe/backlog"
	"github.com/pocedge/pocedge/proxy"
	"github.com/pocedge/pocedge/sip"
)

const maxDialogs = 4096

// feed makes the events of one traced user, for all who read them.
type feed struct {
	user    sip.URI
	name    string // the user part
	media   *proxy.Trace
	closing chan struct{}

	mu      sync.Mutex
	readers []*Reader
	dialogs map[dialog]struct{}
	bursts  map[stream]*burst
}

func newFeed(relay *proxy.Relay, user sip.URI) (f *feed, err error) {
	f = &feed{user: user, name: user.User(), closing: make(chan struct{}), dialogs: map[dialog]struct{}{}, bursts: map[stream]*burst{}}
	if f.media, err = relay.NewTrace(f.seeDatagram); err != nil {
		return nil, err
	}
	go f.watch()
	return f, nil
}

func (f *feed) close() {
	close(f.closing)
	f.media.Close()
}

// watch reports what shows only by its absence: the end of a burst, and datagrams that were missed.
func (f *feed) watch() {
	ticker := time.NewTicker(burstGap / 4)
	defer ticker.Stop()
	for reported := uint64(0); ; {
		select {
		case <-f.closing:
			return
		case now := <-ticker.C:
			lost := f.media.Lost()
			f.mu.Lock()
			f.endBursts(now.Add(-burstGap))
			if lost > reported {
				f.publish(lostNote(lost - reported))
				reported = lost
			}
			f.mu.Unlock()
		}
	}
}

// publish needs f.mu.
func (f *feed) publish(event api.Event) {
	for _, r := range f.readers {
		if event.Kind == api.Media && !r.media {
			continue
		}
		if !backlog.Send(&r.backlog, r.events, event, len(event.Data)) {
			r.lost.Add(1)
		}
	}
}

func (f *feed) follow(side proxy.Side, callID string) {
	f.mu.Lock()
	defer f.mu.Unlock()
	if len(f.dialogs) == maxDialogs {
		clear(f.dialogs) // those that go on name the user again
	}
	if callID != "" {
		f.dialogs[dialogOf(side, callID)] = struct{}{}
	}
}

func (f *feed) seeSIP(side proxy.Side, flow sip.Flow, sent bool, head Head, data []byte) {
	f.mu.Lock()
	_, known := f.dialogs[head.dialog(side)]
	f.mu.Unlock()
	if !known {
		if !f.concerns(side, sent, data) {
			return
		}
		f.follow(side, string(head.CallID))
	}
	event := api.Event{
		Time: time.Now().UTC(), Kind: api.SIP, Label: head.label(),
		Source: flow.Remote, Destination: flow.Local, Transport: string(flow.Transport), Data: Mask(data),
	}
	if event.From, event.To = ends(side, sent); sent {
		event.Source, event.Destination = flow.Local, flow.Remote
	}
	f.mu.Lock()
	defer f.mu.Unlock()
	f.publish(event)
}

// concerns reports whether the user's own end of a message is the traced user. A
// call from that user to another on this edge names both, and only one half is wanted.
func (f *feed) concerns(side proxy.Side, sent bool, data []byte) bool {
	holds := func(text string) bool { return bytes.Contains(data, []byte(text)) }
	if !slices.ContainsFunc([]string{f.name, "%", "tel:", "phone"}, holds) { // the others allow other spellings
		return false
	}
	request, response, err := sip.Parse(data)
	if err != nil { // what the edge cannot read is what its operator most wants to see
		return holds(":" + f.name + "@")
	}
	awayFromUser := (side == proxy.Access) != sent
	switch {
	case request == nil && awayFromUser:
		return f.is(response.To.URI)
	case request == nil:
		return f.is(response.From.URI)
	case awayFromUser:
		return f.is(request.From.URI) || f.is(request.Asserted().URI) || strings.Contains(request.Headers.Get("Authorization"), `username="`+f.name+`"`)
	}
	return f.is(request.To.URI) || f.is(request.URI)
}

// is takes an address for the user's domain too, since some phones write the edge's there.
func (f *feed) is(uri sip.URI) bool {
	_, notAnAddress := netip.ParseAddr(uri.Host())
	return uri.AOR() == f.user || notAnAddress == nil && uri.User() == f.name
}
