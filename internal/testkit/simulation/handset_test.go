package simulation

import (
	"time"

	"github.com/pocedge/pocedge/internal/lab/controller/floor"
	"github.com/pocedge/pocedge/internal/lab/handset/client"
	"github.com/pocedge/pocedge/tbcp"
)

// packetTime is ten times a real one, which keeps runs short and exercises the same transitions.
const packetTime = 200 * time.Millisecond

// datagram is a floor message, or else an RTP packet.
type datagram struct {
	message tbcp.Message
	packet  floor.Packet
}

// handset is a client's machines and the user who holds it.
type handset struct {
	*world
	member   floor.Member
	ssrc     uint32
	session  client.Session
	edge     *edge
	sip      signalling
	timer    timer
	sequence uint16
	speaking bool
	heard    uint32    // the SSRC played last
	barred   time.Time // until the retry-after that a Revoke of this call gave
}

func (h *handset) do(effects []client.Effect) {
	for _, effect := range effects {
		if h.tracing && effect.Action != client.Play {
			h.trace("%s handset: %v %T%+v", h.member.ID, effect.Action, effect.Message, effect.Message)
		}
		switch effect.Action {
		case client.EndCall:
			h.barred = time.Time{}
		case client.Send:
			if effect.Message.Type() == tbcp.TypeRequest && h.now.Before(h.barred) {
				h.fail("%s sends a Request while T12 runs", h.member.ID)
			}
			h.datagram(func() { h.edge.fromHandset(datagram{message: effect.Message}) })
		case client.SendRefer:
			h.sip.send(&h.network, h.edge.refer)
		case client.SendReferBye:
			h.sip.send(&h.network, h.edge.leave)
		case client.StartSpeech:
			if !h.speaking {
				h.speak()
			}
		}
	}
	h.timer.arm(&h.network, h.session.Deadline(), func() { h.do(h.session.Expire(h.now)) })
}

func (h *handset) speak() {
	if h.speaking = h.session.Speak(h.sequence); h.speaking {
		packet := floor.Packet{SSRC: h.ssrc, Sequence: h.sequence}
		h.sequence++
		h.datagram(func() { h.edge.fromHandset(datagram{packet: packet}) })
		h.after(packetTime, h.speak)
	}
}

func (h *handset) receive(d datagram) {
	if m, ok := d.message.(tbcp.Revoke); ok && m.RetryAfter > 0 && h.session.State == client.InUse {
		h.barred = h.now.Add(time.Duration(m.RetryAfter) * time.Second)
	}
	if d.message != nil {
		h.do(h.session.Receive(h.now, d.message))
		return
	}
	effects := h.session.Media(h.now)
	if n := len(effects); n > 0 && effects[n-1].Action == client.Play {
		h.heard = d.packet.SSRC
	}
	h.do(effects)
}

func (h *handset) press(priority tbcp.Priority) {
	effects, _ := h.session.Press(h.now, tbcp.Request{Priority: priority, Time: tbcp.NewTimestamp(h.now)}) // a refused press does nothing
	h.do(effects)
}

// actRandomly does what a user might, at random moments, until the end.
func (h *handset) actRandomly(end time.Time) {
	if !h.now.Before(end) {
		h.do(h.session.Release(h.now))
		return
	}
	h.session.Answer = tbcp.AckAccepted
	switch {
	case h.chance(0.05):
		h.session.Answer = tbcp.AckBusy
	case h.session.State == client.NotInUse:
		if h.chance(0.4) {
			effects, _ := h.session.Refer(true) // refused while the last call is still being left
			h.do(effects)
		}
	case h.chance(0.08):
		h.do(h.session.Leave(h.now))
	case h.session.Floor.State == client.NoPermission:
		h.press(tbcp.Priority(h.random.IntN(4)))
	case h.chance(0.6):
		if h.do(h.session.Release(h.now)); h.chance(0.3) { // an afterthought, before Idle has come
			h.press(tbcp.PriorityNormal)
		}
	}
	h.after(h.upTo(3*time.Second), func() { h.actRandomly(end) })
}
