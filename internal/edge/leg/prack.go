package leg

import (
	"fmt"
	"math/rand/v2"
	"slices"
	"strconv"
	"strings"
	"time"

	"github.com/pocedge/pocedge/sip"
)

// This file is RFC 3262: provisional responses that are repeated until a PRACK comes.

const (
	firstRepeat = 500 * time.Millisecond // T1
	// PrackWindow is how long a reliable response waits for its PRACK.
	PrackWindow = 64 * firstRepeat
	maxUnsent   = 8 // provisional responses that wait for the PRACK of an earlier one
)

// rack names a reliable provisional response. The zero value names none.
type rack struct{ rseq, cseq uint32 }

// rackOf names a response that came, if it was sent reliably.
func rackOf(res *sip.Response) (rack, bool) {
	rseq, err := strconv.ParseUint(res.Headers.Get("RSeq"), 10, 32)
	reliable := err == nil && res.Status > sip.StatusTrying && !res.Status.Final() && requires(&res.Message, reliableOption)
	return rack{uint32(rseq), res.CSeq}, reliable
}

// IsReliable reports whether a provisional response was sent reliably.
func IsReliable(res *sip.Response) bool {
	_, reliable := rackOf(res)
	return reliable
}

// next takes a reliable response, and reports whether it is neither a repeat nor ahead of a lost one.
func (r *rack) next(came rack) bool {
	if *r != (rack{}) && came.rseq != r.rseq+1 {
		return false
	}
	*r = came
	return true
}

// rackIn returns the response that a PRACK names, which is none unless it is to an INVITE.
func rackIn(prack *sip.Request) (named rack, err error) {
	var method string
	if _, err := fmt.Sscanf(prack.Headers.Get("RAck"), "%d %d %s", &named.rseq, &named.cseq, &method); err != nil {
		return rack{}, sip.Refuse(sip.StatusBadRequest, "RAck must hold two numbers and a method")
	}
	if !strings.EqualFold(method, string(sip.Invite)) {
		return rack{}, nil
	}
	return named, nil
}

// PrackID names a response that waits for its PRACK. It has no To tag, since pjsip
// keeps one dialog for all forks, and acknowledges each under the tag of the first.
type PrackID struct {
	callID, fromTag string
	rack
}

// PrackIDOf returns the response that a PRACK names.
func PrackIDOf(prack *sip.Request) PrackID {
	named, _ := rackIn(prack) // whoever has the dialog says what is wrong
	return PrackID{prack.CallID, prack.From.Tag(), named}
}

// strayPrack refuses one that no response waits for.
func strayPrack(r *sip.Request) error {
	if _, err := rackIn(r); err != nil {
		return err
	}
	return sip.Refuse(sip.StatusNoSuchCall, "no provisional response waits for this PRACK")
}

// sendPrack acknowledges a response. answer is nil unless that held an offer.
func (l *Machine) sendPrack(dialog *sip.Dialog, of rack, answer *sip.Description) {
	prack := NextRequest(dialog, sip.Prack)
	prack.Headers.Add("RAck", fmt.Sprint(of.rseq, of.cseq, " ", sip.Invite))
	if answer != nil {
		prack.SetBody(answer.Part())
	}
	l.Send(prack, nil)
}

// reliableResponses are the provisional responses of one early dialog, which go out one at a time.
type reliableResponses struct {
	invite    *Inbound
	rseq      uint32
	queue     []*sip.Response // the first is being repeated
	described bool            // one with SDP has gone out
	closing   bool            // the 2xx waits for the PRACK of the first

	due, giveUp time.Time
	interval    time.Duration
}

func hasBody(res *sip.Response) bool { return len(res.Body) > 0 }

func (r *reliableResponses) hasSDP() bool {
	return r.described || slices.ContainsFunc(r.queue, hasBody)
}

func (r *reliableResponses) stop() { r.queue, r.closing, r.due = nil, false, time.Time{} }

func (e *EarlyDialog) sendReliably(res *sip.Response) {
	r := &e.reliable
	if len(r.queue) > maxUnsent && !hasBody(res) {
		return
	}
	if r.queue = append(r.queue, res); len(r.queue) == 1 {
		e.sendFirst()
	}
}

func (e *EarlyDialog) sendFirst() {
	r, res := &e.reliable, e.reliable.queue[0]
	if r.rseq == 0 {
		r.rseq = rand.Uint32N(1 << 30)
	}
	r.rseq++
	res.Headers = slices.Concat(res.Headers, sip.Headers{
		allowHeader, {Name: "Require", Value: string(reliableOption)}, {Name: "RSeq", Value: fmt.Sprint(r.rseq)},
	})
	r.described = r.described || hasBody(res)
	r.interval, r.giveUp = firstRepeat, e.Leg.now().Add(PrackWindow)
	e.Leg.emit(ExpectPrack{Dialog: e, ID: PrackID{e.Dialog.CallID, e.Dialog.Remote.Tag(), rack{r.rseq, r.invite.Request.CSeq}}})
	e.repeat()
}

// repeat sends the response that waits for its PRACK, and reports false once it has waited too long.
func (e *EarlyDialog) repeat() bool {
	r, step := &e.reliable, e.Leg.Side.Step
	if step.IsDue(r.giveUp) {
		return false
	}
	e.respond(r.queue[0])
	r.due, r.interval = Earliest(step.Now.Add(r.interval), r.giveUp), 2*r.interval
	return true
}

// Prack takes the PRACK that ExpectPrack waited for, and Proceed must follow. The caller refuses it if there is an error.
func (e *EarlyDialog) Prack(in *Inbound) ([]Notice, error) {
	current := slices.Contains(e.Leg.early, e) // or it holds no offer or answer that could count
	if current && e.Negotiation != OfferIn1xx {
		return e.takeOffer(in)
	}
	e.Negotiation = EarlyStable
	if e.accept(in, sip.NewResponse(sip.StatusOK)); !current {
		return nil, nil
	}
	return []Notice{AnsweredEarly{Early: e, Prack: &in.Request.Message}}, nil
}

// Proceed goes on after a PRACK, and reports whether the 2xx that Close has held up may go now. The
// response has arrived even if the offer in its PRACK was refused; a PRACK without one may then follow.
func (e *EarlyDialog) Proceed(prack *sip.Request) bool {
	r := &e.reliable
	if len(r.queue) == 0 || PrackIDOf(prack).rseq != r.rseq {
		return false
	}
	if r.queue, r.due = r.queue[1:], (time.Time{}); r.closing {
		return e.Close()
	}
	if len(r.queue) > 0 {
		e.sendFirst()
	}
	return false
}

// Close sends no further provisional response, and reports whether a 2xx may follow now.
// It may not before SDP has had its PRACK.
func (e *EarlyDialog) Close() bool {
	r := &e.reliable
	if len(r.queue) > 0 && hasBody(r.queue[0]) {
		r.queue, r.closing = r.queue[:1], true
		return false
	}
	r.stop()
	return true
}
