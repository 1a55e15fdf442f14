package edge

import (
	"slices"
	"time"

	"github.com/pocedge/pocedge/sip"
)

const maxEarlyAnswers = 16

// invitation is the INVITE that makes a leg, across failover from one route to the next.
type invitation struct {
	uri      sip.URI
	from, to sip.Address
	headers  sip.Headers
	offer    *sip.Description // nil if the answerer is to make the offer
	parts    []sip.Part       // besides the offer
	routes   []route          // those not yet given up, best first

	leg *leg
	// handle gets each provisional response but 100, and then one final. After a
	// 2xx the leg is established, and handle must call ack.
	handle  func(*sip.Response)
	tx      *sip.ClientTx
	heard   bool // tx has had a response
	timer   *sip.Timer
	earlier map[string]*sip.Message // provisional responses with SDP, by To tag
}

// prepare opens the leg's ports for an offer of these terms, or for none if they are nil.
func (i *invitation) prepare(l *leg, terms []sip.Media) (err error) {
	i.leg, l.Dialog.Flow = l, i.routes[0].flow
	if l.Refresh.Interval = l.side.edge.config.Timers.Session; i.routes[0].pinned {
		l.Signalled = l.Dialog.Flow.Remote.Addr()
	}
	if terms != nil {
		i.offer, err = l.offerFrom(terms)
	}
	return err
}

func (i *invitation) start(handle func(*sip.Response)) {
	i.handle, i.leg.invitation = handle, i
	i.send(i.routes[0].request(sip.Invite, i.uri, i.from, i.to))
}

// send sends head, completed to an INVITE, over the first route.
func (i *invitation) send(head *sip.Request) {
	l, timers := i.leg, i.leg.side.edge.config.Timers
	l.Dialog.CallID, l.Dialog.Flow = head.CallID, head.Flow
	l.expose()
	r := *head
	r.Contact, r.Headers = l.Dialog.Contact, slices.Concat(r.Headers, i.headers, l.Refresh.requestHeaders())
	if i.offer != nil {
		r.SetBody(append([]sip.Part{i.offer.Part()}, i.parts...)...)
	} else if len(i.parts) > 0 {
		r.SetBody(i.parts...)
	}
	var tx *sip.ClientTx
	i.heard = false
	tx = l.side.agent.Send(&r, func(res *sip.Response) {
		if i.tx != tx {
			return // given up; sip ends a late answer
		}
		if !i.heard {
			i.heard = true
			i.routes[0].server.observe(res.Flow.Valid())
			i.wait(timers.Answer, i.giveUp)
		}
		if way := i.routes[0]; way.server != nil && len(way.via) == 0 && res.Headers.Get("Record-Route") == "" {
			l.Signalled = head.Flow.Remote.Addr() // its SDP may name an address behind NAT
		}
		i.take(head, res)
	})
	if i.tx = tx; len(i.routes) > 1 {
		i.wait(timers.Failover, func() { i.failOver(true) })
	} else {
		i.wait(timers.Answer, i.giveUp)
	}
}

func (i *invitation) take(head *sip.Request, res *sip.Response) {
	l := i.leg
	switch {
	case res.Status == sip.StatusTrying:
	case !res.Status.Final():
		if len(res.Body) > 0 && len(i.earlier) < maxEarlyAnswers {
			if i.earlier == nil {
				i.earlier = map[string]*sip.Message{}
			}
			i.earlier[res.To.Tag()] = &res.Message
		}
		i.handle(res)
	case res.Status.Success():
		i.stop()
		l.Dialog, l.state = i.tx.Dialog(res), legEstablished
		l.listen()
		l.refreshed(res)
		i.handle(res)
	case l.Refresh.raise(res):
		head.CSeq++
		i.send(head)
	case len(i.routes) > 1 && (res.Status == sip.StatusServiceUnavailable || unavailable(res) && i.earlier == nil):
		i.failOver(!res.Flow.Valid())
	default:
		i.stop()
		i.handle(res)
	}
}

// answerIn returns the message with the answer: the 2xx, or if a phone leaves it
// out there, the provisional response of the same fork.
func (i *invitation) answerIn(res *sip.Response) *sip.Message {
	if early, ok := i.earlier[res.To.Tag()]; ok && len(res.Body) == 0 {
		return early
	}
	return &res.Message
}

func (i *invitation) ack(answer *sip.Description) { i.tx.Ack(&i.leg.Dialog, answer) }

func (i *invitation) failOver(silent bool) {
	if silent {
		i.routes[0].server.setDown(true)
	}
	i.tx.Cancel()
	i.routes = i.routes[1:]
	i.start(i.handle)
}

func (i *invitation) giveUp() {
	if !i.heard {
		i.routes[0].server.observe(false)
	}
	i.cancel()
	i.handle(sip.NewResponse(sip.StatusTimeout))
}

func (i *invitation) cancel() {
	i.stop()
	i.tx.Cancel()
	i.tx = nil
}

func (i *invitation) stop() {
	i.timer.Stop()
	i.leg.invitation = nil
}

func (i *invitation) wait(d time.Duration, then func()) {
	i.timer.Stop()
	i.timer = i.leg.side.edge.loop.After(d, then)
}
