package controller

import (
	"math/rand/v2"
	"strconv"

	"github.com/pocedge/pocedge/internal/lab/controller/floor"
	"github.com/pocedge/pocedge/sip"
)

type state uint8

const (
	calling state = iota // its INVITE waits for the first invited user
	invited              // our INVITE waits for its answer
	joined
	leaving // between the two stages of release
	gone
)

var errNobody = sip.Refuse(sip.StatusUnavailable, "nobody took the call")

// participant is one dialog of a call.
type participant struct {
	call    *call
	id      floor.ID
	user    sip.Address // its URI is the address of record
	rights  Member
	private bool
	arrival floor.Arrival
	state   state

	flow   sip.Flow
	dialog sip.Dialog
	theirs *sip.ServerTx // their latest INVITE
	ours   *sip.ClientTx // our INVITE, until its final response
	timer  *sip.Timer    // of ringing, then of the session
	// awaitsAck holds from our first 200 to its ACK, before which no BYE may go (RFC 3261 section 15).
	awaitsAck bool

	streams map[MediumID]*stream
	sdp     sip.Description // ours, as last sent
	layout  []line
}

func (c *call) newParticipant(user sip.Address, flow sip.Flow) *participant {
	rights, isMember := c.group.member(user.URI)
	if !isMember {
		rights.Priority = c.server.config.Priority
	}
	if user.URI = user.URI.AOR(); user.Name == "" {
		user.Name = rights.Name
	}
	return &participant{
		call: c, id: floor.ID(sip.NewToken()), user: user, rights: rights, flow: flow,
		streams: map[MediumID]*stream{}, sdp: sip.Description{ID: uint64(rand.Uint32())},
	}
}

// takeInvite checks an initial INVITE and keeps it for answer.
func (p *participant) takeInvite(tx *sip.ServerTx) (err error) {
	if p.dialog, err = tx.Dialog(p.call.contact()); err != nil {
		return err
	}
	if _, err := sessionInterval(tx.Request); err != nil {
		return err
	}
	offer, err := tx.Request.Description()
	if err != nil {
		return err
	}
	if offer == nil {
		return sip.Refuse(sip.StatusNotAcceptableHere, "the first INVITE needs an SDP offer")
	}
	if err := p.takeOffer(offer); err != nil {
		return err
	}
	p.theirs, p.call.server.dialogs[p.dialog.ID()] = tx, p
	tx.OnCancel(p.remove)
	return nil
}

// answer accepts the initial INVITE.
func (p *participant) answer(unconfirmed bool) {
	res := p.ok(p.theirs.Request)
	if unconfirmed {
		res.Headers.Add("P-Answer-State", "Unconfirmed")
	}
	res.SetBody(p.describe(asAnswer).Part())
	p.awaitsAck = true
	p.theirs.Accept(res, func(ack *sip.Request) {
		owesBye := p.awaitsAck && p.state == leaving
		if p.awaitsAck = false; owesBye {
			p.sendBye()
		} else if ack == nil {
			p.hangUp(nil)
		}
	})
	p.join()
}

func (p *participant) join() {
	p.state = joined
	p.call.report(Joined, p.user.URI)
	p.syncFloors()
}

// ok starts the 200 for an INVITE or UPDATE, and restarts the session timer if
// the peer will do the refreshing.
func (p *participant) ok(r *sip.Request) *sip.Response {
	res := sip.NewResponse(sip.StatusOK, capabilities(supported)...)
	res.Contact = p.dialog.Contact
	interval, _ := sessionInterval(r)
	if p.expectRefresh(interval); interval > 0 {
		res.Headers.Add("Session-Expires", strconv.Itoa(int(interval.Seconds()))+";refresher=uac")
		res.Headers.Add("Require", "timer")
	}
	return res
}

// serve takes a request inside the dialog.
func (p *participant) serve(tx *sip.ServerTx) error {
	r := tx.Request
	if err := p.dialog.Receive(r); err != nil {
		return err
	}
	switch {
	case r.Method == sip.Bye:
		tx.Respond(sip.NewResponse(sip.StatusOK))
		p.remove()
		return nil
	case p.state == leaving:
		return sip.Refuse(sip.StatusNoSuchCall, "the call is ending")
	case p.state == calling:
		return sip.Refuse(sip.StatusServerError, "the INVITE has not been answered").With("Retry-After", "1")
	case r.Method == sip.Invite, r.Method == sip.Update:
		return p.refresh(tx)
	case r.Method == sip.Refer:
		return p.takeRefer(tx)
	}
	return serveOther(tx)
}

// refresh takes a re-INVITE or an UPDATE: hold, a new address or medium, or a session refresh.
func (p *participant) refresh(tx *sip.ServerTx) error {
	r := tx.Request
	offer, err := r.Description()
	if err != nil {
		return err
	}
	if p.ours != nil && (offer != nil || r.Method == sip.Invite) {
		return sip.Refuse(sip.StatusPending, "an offer of ours is open")
	}
	if _, err := sessionInterval(r); err != nil {
		return err
	}
	if offer != nil {
		if err := p.takeOffer(offer); err != nil {
			return err
		}
	}
	p.dialog.Retarget(&r.Message)
	res := p.ok(r)
	if offer != nil {
		res.SetBody(p.describe(asAnswer).Part())
	} else if r.Method == sip.Invite {
		res.SetBody(p.describe(asOffer).Part())
	}
	if r.Method == sip.Update {
		tx.Respond(res)
	} else {
		p.abandonInvite()
		p.theirs = tx
		tx.Accept(res, func(ack *sip.Request) {
			if ack == nil || offer == nil && len(ack.Body) > 0 && p.takeAnswer(&ack.Message) != nil {
				p.hangUp(nil)
			}
			p.syncFloors()
		})
	}
	p.syncFloors()
	return nil
}

func (p *participant) abandonInvite() {
	if p.theirs != nil {
		p.awaitsAck = false
		p.theirs.Abandon()
	}
}

// hangUp ends the dialog from our side. why is for a caller who has no answer yet.
func (p *participant) hangUp(why error) {
	switch p.state {
	case calling:
		p.theirs.Refuse(why)
		p.remove()
	case invited:
		p.ours.Cancel()
		p.leave(errNobody)
	case joined:
		if !p.awaitsAck || p.call.server.emptied != nil { // a server that is stopping cannot wait
			p.sendBye()
		}
		p.leave(errNobody)
	}
}

func (p *participant) sendBye() {
	p.awaitsAck = false
	p.call.server.agent.Send(p.dialog.Request(sip.Bye), func(res *sip.Response) {
		if res.Status.Final() {
			p.remove()
		}
	})
}

// leave is the first stage of release: nothing more is sent or taken.
func (p *participant) leave(why error) {
	if p.state >= leaving {
		return
	}
	p.state = leaving
	p.timer.Stop()
	p.call.report(Left, p.user.URI)
	// The call is reviewed first, so that one which ends here revokes nobody.
	p.call.afterDeparture(why)
	for _, s := range p.streams {
		s.leave()
	}
}

// remove is the second stage, once the dialog has ended.
func (p *participant) remove() {
	if p.state == calling {
		p.theirs.Respond(sip.NewResponse(sip.StatusTerminated)) // after a BYE in the early dialog
	}
	p.leave(errNobody)
	if p.state == gone {
		return
	}
	p.state = gone
	p.abandonInvite()
	p.closeStreams()
	delete(p.call.server.dialogs, p.dialog.ID())
	p.call.remove(p)
}

func (p *participant) closeStreams() {
	for _, s := range p.streams {
		s.close()
	}
}
