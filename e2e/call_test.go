package e2e

import (
	"fmt"
	"maps"
	"net/netip"
	"slices"
	"strings"

	"github.com/google/go-cmp/cmp"

	"github.com/pocedge/pocedge/internal/testkit/testenv"
)

// call is a flow in progress: a scenario and a terminal on each side.
type call struct {
	*lab
	handsetSIP, coreSIP *sipp
	phone, server       *terminal
	ann, bob            *voice // who talks at the phone, and who at the server
}

func (l *lab) newCall() *call {
	return &call{
		lab: l, phone: l.terminal(l.handset, 0), server: l.terminal(l.core, 0),
		ann: newVoice(l.t, 0x11223344), bob: newVoice(l.t, 0xb0b),
	}
}

// outgoing starts a flow in which the core is called.
func (l *lab) outgoing(flow string, options ...string) *call {
	l.t.Helper()
	c := l.newCall()
	c.coreSIP = l.play(l.core, flow, options...)
	c.handsetSIP = l.play(l.handset, flow, options...)
	return c
}

// incoming starts a flow in which the core calls a handset's session.
func (l *lab) incoming(flow string) *call {
	l.t.Helper()
	c := l.newCall()
	c.openSession(flow)
	c.coreSIP = l.play(l.core, flow)
	return c
}

func (c *call) openSession(flow string) {
	c.t.Helper()
	c.handsetSIP = c.play(c.handset, flow)
	c.phone.aim(c.handsetSIP, 0)
	c.handsetSIP.settled()
}

// groupCall connects the call of refer-group, and returns its Connect.
func (l *lab) groupCall() (*call, []byte) {
	l.t.Helper()
	c := l.outgoing("refer-group")
	c.handsetSIP.reach("talking")
	c.aim()
	return c, c.phone.floor.nextFloor(connect)
}

// leaveGroup ends the call of refer-group, and leaves its session open.
func (c *call) leaveGroup() {
	c.t.Helper()
	c.handsetSIP.pass("talking")
	c.handsetSIP.reach("idle")
	c.finish(c.coreSIP)
}

func (c *call) aim() {
	c.t.Helper()
	c.phone.aim(c.handsetSIP, 0)
	c.server.aim(c.coreSIP, 0)
}

// converse checks that speech crosses both ways.
func (c *call) converse() {
	c.t.Helper()
	c.phone.talks(c.ann.next(5), c.server)
	c.server.talks(c.bob.next(5), c.phone)
}

// takeTurns checks that floor messages cross both ways, and then speech.
func (c *call) takeTurns() {
	c.t.Helper()
	c.phone.says(floorRequest, c.server)
	c.server.says(floorGranted, c.phone)
	c.converse()
}

// end lets a scenario go on from its last point, and waits for both to succeed.
func (c *call) end(p *sipp, point string) {
	c.t.Helper()
	p.pass(point)
	c.finish(c.handsetSIP, c.coreSIP)
}

// expectConnect has tshark read a Connect. The fields are named without their common prefix.
func (l *lab) expectConnect(message []byte, want testenv.Fields) {
	l.t.Helper()
	// The session identity is the server's to choose, so it passes as it is, address and all.
	transport := map[string]string{"u1": "UDP", "t1": "TCP"}[l.core.transport]
	identity := fmt.Sprintf("sip:call-7@%s;transport=%s;session=prearranged", netip.AddrPortFrom(l.core.address, 5060), transport)
	if strings.Contains(strings.Replace(string(message), identity, "", 1), l.handset.far) {
		l.t.Errorf("Connect shows an address of the core outside the session identity: %q", message)
	}
	const prefix = "rtcp.app.poc1.conn."
	all := testenv.Fields{"rtcp.length_check": "1", "_ws.expert": "", prefix + "sdes.sess.id": identity}
	for field, value := range want {
		all[prefix+field] = value
	}
	got := testenv.Decode(l.t, "rtcp", [][]byte{message}, slices.Collect(maps.Keys(all))...)[0]
	if diff := cmp.Diff(all, got); diff != "" {
		l.t.Errorf("Connect (-want +got):\n%s", diff)
	}
}
