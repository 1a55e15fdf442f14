package edge

import (
	"context"

	"github.com/pocedge/pocedge/internal/admin/api"
	"github.com/pocedge/pocedge/internal/observe/trace"
	"github.com/pocedge/pocedge/proxy"
	"github.com/pocedge/pocedge/sip"
)

// tap sees every SIP message of the side, on any goroutine.
func (s *side) tap(flow sip.Flow, sent bool, data []byte) {
	e, head := s.edge, trace.Peek(data)
	e.histories.See(e.loop.Now(), s.name, sent, head)
	e.traces.See(s.name, flow, sent, head, data)
	e.hep.SIP(flow, sent, data)
}

// tapRTCP runs on the relay's goroutines.
func (e *Edge) tapRTCP(p proxy.RTCP) {
	if callID := p.Observer.(*legObserver).sharedCallID.Load(); callID != nil {
		e.hep.RTCP(p.From, p.To, *callID, p.Data)
	}
}

// expose tells those who watch of the leg's dialog and ports, whenever either is new.
func (l *leg) expose() {
	e, callID := l.side.edge, l.Dialog.CallID
	if l.call != nil && !l.call.ended {
		l.call.history.Follow(l.side.name, callID)
	}
	if e.hep != nil {
		l.sharedCallID.Store(new(callID))
	}
	e.traces.Attach(l.user.id, l.side.name, callID, l.media)
}

// Trace passes on a user's messages, and with media every datagram, until ctx
// ends, take fails or the edge closes. See trace.Reader.Read for take.
func (e *Edge) Trace(ctx context.Context, name string, media bool, take func(event api.Event, more bool) error) error {
	id, err := e.userNamed(name)
	if err != nil {
		return err
	}
	reader, err := e.traces.Open(e.relay, id, media)
	if err != nil {
		return err
	}
	defer reader.Close()
	err = e.do(func() {
		if u := e.users[id]; u != nil {
			for _, l := range u.accessLegs() {
				l.expose()
			}
			for _, c := range u.calls {
				c.core.expose()
			}
		}
	})
	if err != nil {
		return err
	}
	e.log.Info("trace started", "user", id, "media", media)
	defer e.log.Info("trace ended", "user", id)
	ctx, cancel := context.WithCancel(ctx)
	defer cancel()
	defer context.AfterFunc(e.background, cancel)()
	return reader.Read(ctx, take)
}
