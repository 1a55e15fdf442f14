package crowd

import (
	"context"
	"fmt"
	"net/netip"
	"slices"
	"time"

	"github.com/pocedge/pocedge/sip"
)

// Dialog is a session or a call that a party began.
type Dialog struct {
	Media, Floor netip.AddrPort // where the peer takes them

	party    *Party
	local    netip.Addr
	peer     netip.AddrPort
	callID   string
	from, to sip.Address
	target   sip.URI
	routes   string
	cseq     uint32
}

// Invite calls from one of the party's addresses, by way of peer. Headers are whole lines.
func (p *Party) Invite(ctx context.Context, local netip.Addr, peer netip.AddrPort, from, to sip.URI, headers string) (*Dialog, error) {
	d := &Dialog{
		party: p, local: local, peer: peer, callID: sip.NewToken(), target: to,
		from: sip.Address{URI: from, Params: sip.Params(";tag=" + sip.NewToken())}, to: sip.Address{URI: to},
	}
	response, err := d.request(ctx, sip.Invite, headers, description(p.shown(local), p.mediaPort, p.floor.local.Port()))
	if err != nil {
		return nil, err
	}
	d.follow(response)
	answer, err := response.Description()
	if err != nil || answer == nil || len(answer.Media) != 2 || !answer.Media[0].Enabled() || !answer.Media[1].Enabled() {
		return nil, fmt.Errorf("%s did not answer with speech and a floor: %q", peer, response.Body)
	}
	d.Media, d.Floor = answer.Media[0].Addr, answer.Media[1].Addr
	return d, nil
}

// Refer asks for a call in a pre-established session.
func (d *Dialog) Refer(ctx context.Context, to sip.URI) error {
	_, err := d.request(ctx, sip.Refer, fmt.Sprintf("Refer-To: <%s>\r\nRefer-Sub: false\r\n", to), "")
	return err
}

// Update refreshes the dialog.
func (d *Dialog) Update(ctx context.Context, headers string) error {
	_, err := d.request(ctx, sip.Update, headers, "")
	return err
}

// Bye ends the dialog.
func (d *Dialog) Bye(ctx context.Context) error {
	_, err := d.request(ctx, sip.Bye, "", "")
	return err
}

// follow takes what a 2xx to the INVITE says of the dialog.
func (d *Dialog) follow(response *sip.Response) {
	contact, _ := response.Headers.Address("Contact")
	d.to, d.target = response.To, contact.URI
	for _, route := range slices.Backward(response.Headers.List("Record-Route")) {
		d.routes += "Route: " + route + "\r\n"
	}
}

func (d *Dialog) via() string {
	return fmt.Sprintf("Via: SIP/2.0/UDP %s;branch=z9hG4bK%s;rport\r\n", netip.AddrPortFrom(d.party.shown(d.local), d.party.sip.local.Port()), sip.NewToken())
}

func (d *Dialog) text(method sip.Method, via, headers, body string) []byte {
	return fmt.Appendf(nil, "%s %s SIP/2.0\r\n%s%sMax-Forwards: 70\r\nFrom: %s\r\nTo: %s\r\nCall-ID: %s\r\nCSeq: %d %s\r\n%s%s",
		method, d.target, via, d.routes, d.from, d.to, d.callID, d.cseq, method, headers, d.party.tail(d.local, body))
}

// RefusedError is a final response other than 2xx.
type RefusedError struct {
	Peer    netip.AddrPort
	Method  sip.Method
	Status  sip.Status
	Warning string
}

func (e *RefusedError) Error() string {
	return fmt.Sprintf("%s refused %s with %d %q", e.Peer, e.Method, int(e.Status), e.Warning)
}

type insistingKey struct{}

// Insisting returns a context whose requests find the moment at which a peer begins to serve. Until the
// context ends, they are repeated after 1 ms or 2% of the time so far, and made anew after 503.
func Insisting(ctx context.Context) context.Context {
	return context.WithValue(ctx, insistingKey{}, time.Now())
}

func insistingWait(ctx context.Context) (_ time.Duration, insisting bool) {
	since, insisting := ctx.Value(insistingKey{}).(time.Time)
	return max(time.Since(since)/50, time.Millisecond), insisting
}

// request returns the final response, which must be a 2xx.
func (d *Dialog) request(ctx context.Context, method sip.Method, headers, body string) (*sip.Response, error) {
	for {
		response, err := d.transact(ctx, method, headers, body)
		if err != nil || response.Status.Success() {
			return response, err
		}
		wait, insisting := insistingWait(ctx)
		if !insisting || response.Status != sip.StatusServiceUnavailable {
			return nil, &RefusedError{d.peer, method, response.Status, response.Headers.Get("Warning")}
		}
		time.Sleep(wait)
	}
}

// transact repeats a request until it has a final response.
func (d *Dialog) transact(ctx context.Context, method sip.Method, headers, body string) (*sip.Response, error) {
	d.cseq++
	p, text := d.party, d.text(method, d.via(), headers, body)
	answers, forget := expect(p, p.answers, fmt.Sprint(d.callID, d.cseq))
	defer forget()
	for wait := t1; wait < waitTimeout; wait *= 2 {
		if err := p.sip.send(text, d.local, d.peer); err != nil {
			return nil, err
		}
		if short, insisting := insistingWait(ctx); insisting {
			wait = short
		}
		select {
		case response := <-answers:
			return response, nil
		case <-time.After(wait):
		case <-ctx.Done():
			return nil, context.Cause(ctx)
		}
	}
	return nil, fmt.Errorf("%s did not answer %s", d.peer, method)
}

// takeResponse confirms a 2xx to an INVITE from the response alone, so repeats need no state.
func (p *Party) takeResponse(response *sip.Response, local netip.Addr, peer netip.AddrPort) {
	if response.Method == sip.Invite && response.Status.Success() {
		d := Dialog{party: p, local: local, callID: response.CallID, from: response.From, cseq: response.CSeq}
		d.follow(response)
		_ = p.sip.send(d.text(sip.Ack, d.via(), "", ""), local, peer) // the peer will repeat its response
	}
	deliver(p, p.answers, fmt.Sprint(response.CallID, response.CSeq), response)
}

// expect returns a channel for the first event that is delivered under a key.
func expect[K comparable, E any](p *Party, waiting map[K]chan E, key K) (events <-chan E, forget func()) {
	p.mu.Lock()
	defer p.mu.Unlock()
	waiting[key] = make(chan E, 1)
	return waiting[key], func() {
		p.mu.Lock()
		defer p.mu.Unlock()
		delete(waiting, key)
	}
}

func deliver[K comparable, E any](p *Party, waiting map[K]chan E, key K, event E) {
	p.mu.Lock()
	defer p.mu.Unlock()
	select {
	case waiting[key] <- event:
	default:
	}
}
