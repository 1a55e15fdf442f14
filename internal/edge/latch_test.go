package edge

import (
	"net"
	"net/netip"
	"strings"
	"testing"
	"time"

	"github.com/pocedge/pocedge/internal/config"
	"github.com/pocedge/pocedge/internal/testkit/siptest"
	"github.com/pocedge/pocedge/internal/testkit/testenv"
	"github.com/pocedge/pocedge/sip"
	"github.com/pocedge/pocedge/tbcp"
)

// elsewhere returns the party as it is when its media comes from new ports of an address.
func (p *party) elsewhere(address string) *party {
	moved := *p
	moved.rtp, moved.floor = siptest.Listen(p.rig, address), siptest.Listen(p.rig, address)
	return &moved
}

// keepAlive sends STUN for RTP and a line end for the floor, and waits until the relay has counted both.
func (p *party) keepAlive() {
	p.rig.Helper()
	var before uint64
	for _, count := range p.rig.edge.relay.Stats().Drops {
		before += count
	}
	send := func(conn *net.UDPConn, data string, to netip.AddrPort) {
		if _, err := conn.WriteToUDPAddrPort([]byte(data), to); err != nil {
			p.rig.Fatal(err)
		}
	}
	send(p.rtp, "\x00\x01\x00\x00\x21\x12\xa4\x42transaction1", p.edgeRTP)
	send(p.floor, "\r\n", p.edgeFloor)
	p.rig.dropped(before + 2)
}

func TestKeepAlivesFromNewPortsBringTheNextConnectThereOnlyIfTheOldAreSilent(t *testing.T) {
	for name, rebound := range map[string]bool{"after a rebinding": true, "from a neighbour": false} {
		t.Run(name, func(t *testing.T) {
			r := newRig(t, withStore)
			a := r.handset(ann, 2)
			a.description = strings.ReplaceAll(a.description, accessNet+"2\r", accessNet+"99\r")
			a.open().keepAlive()
			server := a.callIn()
			a.talks(server)
			server.bye()
			a.acks(tbcp.TypeDisconnect)
			r.settle()
			r.crash(time.Minute)

			other := a.elsewhere(accessNet + "2")
			for range 5 {
				if other.keepAlive(); !rebound {
					a.keepAlive()
				}
				r.advance(14 * time.Second)
			}
			if rebound {
				a = other
			}
			server = a.callIn()
			server.speak(8, "again")
			a.hears(8, "again")
		})
	}
}

func TestAReinviteFromThePrivateToThePublicAddressLosesNoSpeech(t *testing.T) {
	r := newRig(t)
	a := r.handset(ann, 2)
	public := a.elsewhere(accessNet + "2").sdp(pcma) // with the handset's own ports, not the NAT's
	a.description = strings.ReplaceAll(public, accessNet+"2\r", accessNet+"99\r")
	a.open().keepAlive()
	server := a.callIn()
	a.talks(server)

	a.dialog.Send(sip.Invite, strings.Replace(public, "o=- 1 1", "o=- 1 2", 1)).Confirm()
	server.talks(a)
}

func TestKeepAlivesFromWhereAServerListensDoNotSilenceWhereItSendsFrom(t *testing.T) {
	for name, keepAlive := range map[string]string{"a line end": "\r\n", "empty RTP": "\x80\x14\x00\x01\x00\x00\x00\x00ssrc"} {
		t.Run(name, func(t *testing.T) {
			r := newRig(t)
			a := r.handset(ann, 2)
			server := a.callOnDemand()
			sender := server.elsewhere(coreNet + "2")
			for sent := range uint64(3) {
				_, err := server.rtp.WriteToUDPAddrPort([]byte(keepAlive), server.edgeRTP)
				check(t, err)
				testenv.Eventually(t, "the keep-alive", func() bool {
					drops := r.edge.relay.Stats().Drops
					return drops["keepalive"]+drops["payload_type"] > sent
				})
				sender.speak(8, "burst")
				a.hears(8, "burst")
			}
		})
	}
}

func TestAServerThatSendsFromOtherPortsThanItListensOn(t *testing.T) {
	for name, c := range map[string]struct {
		edit                func(*config.Config)
		behindNAT, toSource bool
	}{
		"by default":             {edit: func(*config.Config) {}},
		"by default, behind NAT": {edit: func(*config.Config) {}, behindNAT: true, toSource: true},
		"send_to source":         {edit: func(c *config.Config) { c.Core.Media.SendTo = config.ToSource }, toSource: true},
		"send_to sdp":            {edit: func(c *config.Config) { c.Core.Media.SendTo = config.ToSDP }, behindNAT: true},
	} {
		t.Run(name, func(t *testing.T) {
			r := newRig(t, c.edit)
			a, server := r.handset(ann, 2).open(), r.party(r.server, bob)
			if c.behindNAT {
				server = server.elsewhere(coreNet + "99")
				server.description = strings.ReplaceAll(server.sdp(pcma), coreNet+"2\r", coreNet+"99\r")
			}
			server.learn(server.invite(ann, focus).Confirm())
			a.acks(tbcp.TypeConnect)

			sender := server.elsewhere(coreNet + "2")
			for range 2 { // the second shows that the relay is done with the first
				sender.speak(8, "burst")
				a.hears(8, "burst")
				sender.send(tbcp.Idle{})
				a.gets(tbcp.Idle{})
			}
			if c.toSource {
				server = sender
			}
			a.send(tbcp.Request{})
			server.gets(tbcp.Request{})
			a.speak(8, "reply")
			server.hears(8, "reply")
		})
	}
}
