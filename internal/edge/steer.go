package edge

import (
	"math/rand/v2"
	"time"

	"github.com/pocedge/pocedge/internal/edge/negotiate"
	"github.com/pocedge/pocedge/sip"
)

// maxSteerWait is the longest wait after glare, for the end that did not choose the Call-ID (RFC 3311 5.3).
const maxSteerWait = 2 * time.Second

// steerCodec tells a handset what its call can carry. Only UPDATE will do, since a handset
// takes a re-INVITE in a session for a call. Until then, or without it, the relay asks for an AMR mode.
func (s *session) steerCodec() {
	l, c := s.leg, s.leg.call
	loop := l.side.edge.loop
	current := func() bool { return l.call == c && c.relaying }
	again := func() {
		loop.After(rand.N(maxSteerWait), func() {
			if current() {
				s.steerCodec()
			}
		})
	}
	endIfMute := func() {
		if core := c.core.agreement(); current() && core.HasSpeech() && !negotiate.CarriesSpeech(l.agreement(), core) {
			c.abort("the handset did not take the server's codec or modes", nil)
		}
	}
	if l.Update != supported {
		loop.Post(endIfMute) // an earlier call may have narrowed the session
		return
	}
	if l.negotiating() { // what is under way may undo what the handset was told
		again()
		return
	}
	lines := negotiate.Steer(l.agreement(), c.core.agreement())
	if lines == nil {
		return
	}
	if offer, err := l.offer(lines); err == nil { // it needs no new port
		l.sendReoffer(sip.Update, offer, nil, func(res *sip.Response) {
			switch {
			case !res.Status.Final():
			case res.Status == sip.StatusPending:
				again()
			case current() && res.Status.Success() && negotiate.Steer(l.agreement(), c.core.agreement()) != nil:
				// The server has changed meanwhile, and another offer follows.
			default:
				endIfMute()
			}
		})
	}
}
