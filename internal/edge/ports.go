package edge

import (
	"errors"
	"net/netip"
	"slices"
	"strings"
	"sync/atomic"
	"time"

	"github.com/pocedge/pocedge/internal/edge/admission"
	"github.com/pocedge/pocedge/internal/edge/call"
	"github.com/pocedge/pocedge/internal/edge/leg"
	"github.com/pocedge/pocedge/internal/observe/event"
	"github.com/pocedge/pocedge/proxy"
	"github.com/pocedge/pocedge/sip"
)

// ports are a leg's in the relay. They are its leg.Ports, and the relay's proxy.Observer.
type ports struct {
	user   *user
	leg    *call.Leg  // nil while the user is dormant
	media  *proxy.Leg // nil until they are opened
	source netip.Addr // under which the limits count an access leg
	// callID is the dialog's, for the relay's goroutines.
	callID atomic.Pointer[string]
}

func portsOf(l *leg.Machine) *ports { return l.Ports.(*ports) }

func (p *ports) side() *side { return p.user.edge.side(p.leg.Side.Name) }

func (p *ports) Check(lines []proxy.Line) error {
	if p.media != nil {
		return mediaRefusal(p.media.Check(lines))
	}
	return mediaRefusal(p.user.edge.relay.Check(p.leg.Side.Name, lines))
}

func (p *ports) Set(lines []proxy.Line, near, signalled netip.Addr) (err error) {
	e, side := p.user.edge, p.leg.Side.Name
	// Such packets would arrive as SIP from the edge's own, perhaps trusted, address.
	if slices.ContainsFunc(lines, func(line proxy.Line) bool { return e.listensBy(sip.UDP, line.Peer) }) {
		return sip.Refuse(sip.StatusNotAcceptableHere, "the SDP points at a SIP port of the edge")
	}
	if p.media != nil {
		return mediaRefusal(p.media.Update(lines, signalled))
	}
	if side == proxy.Access {
		if err := e.limits.CheckRoom(signalled); err != nil {
			return err
		}
	}
	if p.media, err = e.relay.OpenLeg(proxy.LegConfig{Side: side, Near: near, Signalled: signalled, Lines: lines, Observer: p}); err == nil {
		p.opened()
	}
	return mediaRefusal(err)
}

func (p *ports) restore(state proxy.LegState) (err error) {
	if p.media, err = p.user.edge.relay.RestoreLeg(state, p); err == nil {
		p.opened()
	}
	return err
}

func (p *ports) opened() {
	if p.leg.Side.Name == proxy.Access {
		p.source = p.user.edge.limits.AddLeg(p.leg.Signalled)
	}
	p.tellBound()
}

func (p *ports) Addr(line int) netip.AddrPort {
	return netip.AddrPortFrom(p.side().config.Public(p.media.Addr()), p.media.Port(line))
}

func (p *ports) close(linger time.Duration) {
	if p.leg.Side.Name == proxy.Access {
		p.user.edge.limits.RemoveLeg(p.source)
	}
	if linger > 0 {
		p.user.edge.loop.After(linger, p.media.Close)
	} else {
		p.media.Close()
	}
}

func mediaRefusal(err error) error {
	if bad, ok := errors.AsType[*proxy.AddressError](err); ok {
		return sip.Refuse(sip.StatusNotAcceptableHere, "%s", bad.Cause)
	}
	if errors.Is(err, proxy.ErrNoPorts) {
		return admission.Overloaded(admission.LimitPorts, "no media port is free")
	}
	return err
}

// tellBound tells of the leg's dialog and ports, whenever either is new.
func (p *ports) tellBound() {
	l := p.leg
	bound := event.LegBound{User: l.User, Side: l.Side.Name, CallID: l.Dialog.CallID, Media: p.media}
	if l.Call != nil {
		bound.Call = string(l.Call.ID)
	}
	if p.user.edge.observer.WantsRTCP() {
		p.callID.Store(new(strings.Clone(bound.CallID)))
	}
	p.user.edge.tell(bound)
}

// tellRTCP runs on the relay's goroutines.
func (p *ports) tellRTCP(packet proxy.RTCP) {
	if callID := p.callID.Load(); callID != nil {
		p.user.edge.tell(event.RTCP{From: packet.From, To: packet.To, CallID: *callID, Data: packet.Data})
	}
}

// Latched is a step in which nothing happens but that the latch, which is the relay's, is stored.
func (p *ports) Latched() {
	e := p.user.edge
	e.loop.Post(func() { e.step(p.user.id, func(*user) {}) })
}

// recountPorts tells the journal if the ports of the user's sessions have changed, and reports whether they have.
func (u *user) recountPorts() bool {
	before := u.countedPorts
	if u.countedPorts = u.sessionPorts(); slices.Equal(before, u.countedPorts) {
		return false
	}
	u.edge.journal.MovePorts(before, u.countedPorts)
	return true
}

// sessionPorts returns the first port of each line of the user's sessions.
func (u *user) sessionPorts() (ports []uint16) {
	for _, s := range u.sessions {
		if media := portsOf(&s.Leg.Machine).media; media != nil {
			for line := range len(s.Leg.Ours.Media) {
				if port := media.Port(line); port != 0 {
					ports = append(ports, port)
				}
			}
		}
	}
	return ports
}
