package e2e

import (
	"maps"
	"net/netip"
	"os"
	"slices"
	"testing"

	"github.com/pocedge/pocedge/internal/testkit/testenv"
)

// flows drives each folder of deploy/sipp. The scenarios assert the SIP; this
// adds what they cannot see, the floor and the media.
var flows = map[string]func(l *lab, flow string){
	"session":         handsetAlone,
	"session-timer":   handsetAlone,
	"session-refused": handsetAlone,
	"session-untidy":  handsetAlone,
	"register":        handsetAlone,

	"refer-group":   referGroup,
	"refer-user":    referUser,
	"refer-list":    handsetEnds,
	"refer-outside": handsetEnds,
	"refer-refused": func(l *lab, flow string) {
		c := l.outgoing(flow)
		ringThrough(c.coreSIP, c.handsetSIP)
		c.expectFailure()
	},
	"refer-no-codec": func(l *lab, flow string) { l.outgoing(flow).expectFailure() },

	"incoming": answeredAutomatically(testenv.Fields{
		"session.type": "3", "add.ind.mao": "0", "sdes.a.id": "sip:bob@poc.example", "sdes.a.dn": "Bob",
		"sdes.grp.id": "sip:team@poc.example", "sdes.grp.dn": "Team",
	}),
	"incoming-private":   answeredAutomatically(testenv.Fields{"sdes.a.id": "", "sdes.a.dn": ""}),
	"incoming-override":  answeredAutomatically(testenv.Fields{"add.ind.mao": "1", "sdes.a.id": "sip:chief@poc.example"}),
	"incoming-manual":    answeredManually,
	"incoming-cancelled": func(l *lab, flow string) { c := l.incoming(flow); l.finish(c.coreSIP, c.handsetSIP) },
	"incoming-barred":    coreGivesUp,
	"incoming-refused":   coreGivesUp,

	"demand-group":           handsetEnds,
	"demand-private":         handsetEnds,
	"demand-list":            coreEnds,
	"demand-secure":          passedThrough,
	"demand-cancelled":       signallingOnly,
	"demand-cancel-crossed":  signallingOnly,
	"demand-early":           earlyMedia,
	"demand-one-port":        onePort,
	"demand-forked":          coreEnds,
	"demand-repeats":         func(l *lab, flow string) { c := l.outgoing(flow, "-nr"); c.end(c.handsetSIP, "talking") },
	"demand-incoming":        func(l *lab, flow string) { c := l.toRegistered(flow); c.talk(c.coreSIP, c.takeTurns) },
	"demand-incoming-manual": pickedUp,
	"phone":                  func(l *lab, flow string) { c := l.outgoing(flow); c.talk(c.handsetSIP, c.converse) },
	"phone-incoming":         func(l *lab, flow string) { c := l.toRegistered(flow); c.talk(c.coreSIP, c.converse) },

	"demand-reason-cancel":  signallingOnly,
	"demand-reason-refusal": signallingOnly,
	"demand-named":          handsetEnds,

	"early-prack": func(l *lab, flow string) {
		c := l.outgoing(flow)
		c.coreSIP.reach("early")
		c.aim()
		c.converse()
		c.coreSIP.pass("early")
		c.talk(c.handsetSIP, c.takeTurns)
	},
	"early-incoming": func(l *lab, flow string) {
		c := l.toRegistered(flow)
		l.await("the PRACK's answer", func() bool { return len(c.coreSIP.received(`\nCSeq: \d+ PRACK`)) > 0 })
		c.handsetSIP.pass("ringing")
		c.talk(c.coreSIP, c.takeTurns)
	},
	"early-offer":    handsetEnds,
	"early-requests": handsetEnds,
	"early-forks":    handsetEnds,
	"early-interval": func(l *lab, flow string) { c := l.outgoing(flow); c.talk(c.handsetSIP, c.takeTurns) },

	"call-hold":  held,
	"call-moved": moved,
	"call-codec": newCodec,
	"call-glare": handsetEnds,
	"call-requests": func(l *lab, flow string) {
		c := l.outgoing(flow)
		c.handsetSIP.pass("subscribed")
		c.talk(c.handsetSIP, c.takeTurns)
	},
}

// flowsWithOwnTests need an edge or a network of their own kind.
var flowsWithOwnTests = []string{"digest", "incoming-unheard", "redirecting", "simultaneous", "speech", "unavailable", "untrusted"}

func TestFlows(t *testing.T) {
	each(t, slices.Sorted(maps.Keys(flows)), func(l *lab, flow string) {
		l.serve(nil)
		flows[flow](l, flow)
	})
}

func TestEveryShippedFlowIsRun(t *testing.T) {
	entries, err := os.ReadDir(scenarioFolder)
	must(t, err)
	for _, entry := range entries {
		if entry.IsDir() && flows[entry.Name()] == nil && !slices.Contains(flowsWithOwnTests, entry.Name()) {
			t.Errorf("no test runs %s", entry.Name())
		}
	}
}

// talk checks the user plane while a scenario holds the call, and then lets it end.
func (c *call) talk(p *sipp, check func()) {
	c.t.Helper()
	p.reach("talking")
	c.aim()
	check()
	c.end(p, "talking")
}

func (l *lab) toRegistered(flow string) *call {
	l.t.Helper()
	handsetAlone(l, "register")
	return l.toListener(flow)
}

// toListener starts a flow in which the handset is called on demand.
func (l *lab) toListener(flow string) *call {
	l.t.Helper()
	c := l.newCall()
	c.handsetSIP = l.play(l.handset, flow)
	c.coreSIP = l.play(l.core, flow)
	return c
}

func handsetAlone(l *lab, flow string) { l.finish(l.play(l.handset, flow)) }

func signallingOnly(l *lab, flow string) {
	c := l.outgoing(flow)
	l.finish(c.handsetSIP, c.coreSIP)
}

func handsetEnds(l *lab, flow string) {
	c := l.outgoing(flow)
	c.talk(c.handsetSIP, func() {
		l.await("the server's ACK", func() bool { return len(c.coreSIP.received("\nACK sip:")) > 0 })
		c.takeTurns()
	})
}

func coreEnds(l *lab, flow string) {
	c := l.outgoing(flow)
	c.talk(c.coreSIP, c.takeTurns)
}

func referGroup(l *lab, _ string) {
	c, message := l.groupCall()
	l.expectConnect(message, testenv.Fields{
		"session.type": "3", "sdes.a.id": "sip:ann@poc.example", "sdes.grp.id": "sip:team@poc.example",
	})
	c.takeTurns()
	c.leaveGroup()
	c.end(c.handsetSIP, "idle")
	for _, d := range c.phone.floor.drain() {
		if d.Payload[0] == disconnect {
			l.t.Error("a handset that left got Disconnect")
		}
	}
	c.server.floor.expectNothing() // the Ack of Connect ends at the edge
}

func referUser(l *lab, flow string) {
	c := l.outgoing(flow)
	c.phone.floor.nextFloor(connect)
	c.talkUntilDisconnected("open")
}

// talkUntilDisconnected has the server end a call on a session, which the handset holds open at a point.
func (c *call) talkUntilDisconnected(point string) {
	c.t.Helper()
	c.aim()
	c.takeTurns()
	c.coreSIP.pass("talking")
	c.phone.floor.nextFloor(disconnect)
	c.end(c.handsetSIP, point)
}

// ringThrough lets the called party go on once the caller knows that it rings.
// A 180 that the final response follows at once need not be passed on.
func ringThrough(called, caller *sipp) {
	called.lab.await("the ringing to reach "+caller.name, func() bool { return len(caller.received("\nSIP/2.0 180 ")) > 0 })
	called.pass("ringing")
}

func pickedUp(l *lab, flow string) {
	c := l.toRegistered(flow)
	ringThrough(c.handsetSIP, c.coreSIP)
	c.talk(c.handsetSIP, c.takeTurns)
}

func (c *call) expectFailure() {
	if first := c.phone.floor.next().Payload; first[0] != disconnect {
		c.t.Errorf("got %x, want Disconnect", first)
	}
	c.finish(c.handsetSIP, c.coreSIP)
}

func answeredAutomatically(want testenv.Fields) func(*lab, string) {
	return func(l *lab, flow string) {
		c := l.incoming(flow)
		l.expectConnect(c.phone.floor.nextFloor(connect), want)
		c.talkUntilDisconnected("open")
	}
}

func answeredManually(l *lab, flow string) {
	c := l.incoming(flow)
	ringThrough(c.handsetSIP, c.coreSIP)
	c.coreSIP.reach("talking")
	c.phone.floor.expectNothing()
	c.talkUntilDisconnected("answered")
}

func coreGivesUp(l *lab, flow string) {
	c := l.incoming(flow)
	l.finish(c.coreSIP)
	c.end(c.handsetSIP, "open")
}

func passedThrough(l *lab, flow string) {
	c := l.outgoing(flow)
	c.talk(c.handsetSIP, func() {
		c.converse()
		c.phone.says("\x80\xcc\x00\x03\x11\x22\x33\x44MCPT\x00\x02\x05\x00", c.server)
		c.server.says("\x8f\xcc\x00\x02\x55\x66\x77\x88MCPT", c.phone)
	})
}

// receiverReport has no report blocks, so the translator has nothing to correct in it.
const receiverReport = "\x80\xc9\x00\x01\x11\x22\x33\x44"

// rtcp opens the port above a terminal's speech port, aimed at the one above the edge's.
func (l *lab) rtcp(s *site, term *terminal) *stream {
	control := l.stream(s, term.speech.local().Port()+1, nil)
	control.edge = netip.AddrPortFrom(term.speech.edge.Addr(), term.speech.edge.Port()+1)
	return control
}

func earlyMedia(l *lab, flow string) {
	c := l.outgoing(flow)
	early := l.terminal(l.core, 10)
	c.aim()
	early.aim(c.coreSIP, 0)
	early.talks(newVoice(l.t, 0xea).next(5), c.phone)
	c.coreSIP.pass("early")
	c.talk(c.handsetSIP, func() {
		c.takeTurns()
		handset, server := l.rtcp(l.handset, c.phone), l.rtcp(l.core, c.server)
		handset.passes([]byte(receiverReport), server)
		server.passes([]byte(receiverReport), handset)
		early.speech.expectNothing()
	})
}

func onePort(l *lab, flow string) {
	c := l.outgoing(flow)
	c.talk(c.handsetSIP, func() {
		c.takeTurns()
		server := l.rtcp(l.core, c.server)
		c.phone.speech.passes([]byte(receiverReport), server)
		server.passes([]byte(receiverReport), c.phone.speech)
		c.converse()
	})
}

func held(l *lab, flow string) {
	c := l.outgoing(flow)
	c.handsetSIP.reach("held")
	c.aim()
	c.phone.talks(c.ann.next(5), c.server)
	c.handsetSIP.pass("held")
	c.talk(c.handsetSIP, c.takeTurns)
}

// moved also shows that late packets from the old port are heard, and do not win the stream back.
func moved(l *lab, flow string) {
	c := l.outgoing(flow)
	c.handsetSIP.reach("before")
	c.aim()
	c.takeTurns()
	old := c.phone
	c.phone = l.terminal(l.handset, 10)
	c.handsetSIP.pass("before")
	c.talk(c.handsetSIP, func() {
		c.server.talks(c.bob.next(5), c.phone)
		c.takeTurns()
		old.talks(c.ann.next(1), c.server)
		c.converse()
		old.speech.expectNothing()
	})
}

func newCodec(l *lab, flow string) {
	c := l.outgoing(flow)
	c.coreSIP.reach("before")
	c.aim()
	c.converse()
	c.handsetSIP.settled()
	c.coreSIP.pass("before")
	c.talk(c.coreSIP, func() {
		c.phone.talks(withType(0, c.ann.next(5)), c.server)
		c.server.talks(withType(0, c.bob.next(5)), c.phone)
	})
}

func withType(payloadType byte, packets [][]byte) [][]byte {
	for _, packet := range packets {
		packet[1] = payloadType
	}
	return packets
}
