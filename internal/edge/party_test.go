package edge

import (
	"fmt"
	"net"
	"net/netip"
	"strings"
	"time"

	"github.com/pion/rtp"

	"github.com/pocedge/pocedge/internal/edge/call"
	"github.com/pocedge/pocedge/internal/testkit/siptest"
	"github.com/pocedge/pocedge/internal/testkit/testenv"
	"github.com/pocedge/pocedge/proxy"
	"github.com/pocedge/pocedge/sip"
	"github.com/pocedge/pocedge/tbcp"
)

// party is one end of a call: a SIP peer with sockets for RTP and the floor.
type party struct {
	*siptest.Peer
	rig         *rig
	uri         sip.URI
	dialog      *siptest.Dialog
	rtp, floor  *net.UDPConn
	edgeRTP     netip.AddrPort
	edgeFloor   netip.AddrPort
	sequence    uint16
	description string
}

func (r *rig) party(peer *siptest.Peer, uri sip.URI) *party {
	address := peer.Addr().Addr().String()
	p := &party{Peer: peer, rig: r, uri: uri, rtp: siptest.Listen(r, address), floor: siptest.Listen(r, address)}
	p.description = p.sdp(pcma)
	return p
}

// handset is a user's device at an address that ends in host. Above 127 it is not trusted.
func (r *rig) handset(uri sip.URI, host int) *party {
	peer := siptest.NewPeer(r, fmt.Sprint(accessNet, host), r.edge.Endpoints(proxy.Access)[0].Addr)
	peer.Forbidden = coreNet
	return r.party(peer, uri)
}

func port(conn *net.UDPConn) int { return conn.LocalAddr().(*net.UDPAddr).Port }

func (p *party) audioSDP(formats string, attributes ...string) string {
	address := "IP4 " + p.Addr().Addr().String()
	if p.Addr().Addr().Is6() {
		address = "IP6" + address[len("IP4"):]
	}
	return fmt.Sprintf("v=0\r\no=- 1 1 IN %s\r\ns=-\r\nc=IN %s\r\nt=0 0\r\nm=audio %d RTP/AVP %s\r\n%s",
		address, address, port(p.rtp), formats, strings.Join(append(attributes, ""), "\r\n"))
}

func (p *party) sdp(formats string, attributes ...string) string {
	return p.audioSDP(formats, attributes...) + fmt.Sprintf("m=application %d udp TBCP\r\n", port(p.floor))
}

// learn notes where the edge wants this party's media.
func (p *party) learn(m *siptest.Message) *siptest.Message {
	p.rig.Helper()
	for _, line := range m.SDP().Media {
		if line.Enabled() && line.Type == sip.Audio {
			p.edgeRTP = line.Addr
		} else if line.Enabled() && line.Type == sip.Application && !p.edgeFloor.IsValid() {
			p.edgeFloor = line.Addr
		}
	}
	return m
}

// invite starts a dialog with the party's description.
func (p *party) invite(to sip.URI, headers ...string) *siptest.Sent {
	p.dialog = p.NewDialog(p.uri, to)
	return p.dialog.Send(sip.Invite, p.description, headers...)
}

// open gives a handset a pre-established session.
func (p *party) open(headers ...string) *party {
	p.rig.Helper()
	p.learn(p.invite(factory, headers...).Confirm())
	p.Sync()
	return p
}

// answer takes the next INVITE with a 200.
func (p *party) answer(headers ...string) *siptest.Message {
	p.rig.Helper()
	invite := p.learn(p.Expect("INVITE"))
	if dialog := invite.Reply(sip.StatusOK, p.description, headers...); invite.To.Tag() == "" {
		p.dialog = dialog
	}
	p.Expect("ACK")
	return invite
}

func (p *party) refer(target string, headers ...string) *siptest.Sent {
	return p.dialog.Send(sip.Refer, "", append(headers, "Refer-To: "+target)...)
}

// notified answers NOTIFYs up to the final one, and returns their statuses.
func (p *party) notified() (statuses string) {
	p.rig.Helper()
	for {
		notify := p.Expect("NOTIFY").Has("Event: refer;id=", "message/sipfrag")
		notify.OK()
		if statuses += " " + strings.Fields(string(notify.Body))[1]; strings.Contains(notify.Text, "State: terminated") {
			return statuses[1:]
		}
	}
}

func (p *party) bye() {
	p.rig.Helper()
	p.dialog.Send(sip.Bye, "").Gets(sip.StatusOK)
}

func (p *party) send(m tbcp.Message) {
	packet, _ := tbcp.Marshal(uint32(port(p.rtp)), m)
	if _, err := p.floor.WriteToUDPAddrPort(packet, p.edgeFloor); err != nil {
		p.rig.Fatal(err)
	}
}

func (p *party) read(conn *net.UDPConn) []byte {
	p.rig.Helper()
	buffer := make([]byte, 2048)
	_ = conn.SetReadDeadline(time.Now().Add(testenv.Patience))
	n, err := conn.Read(buffer)
	if err != nil {
		p.rig.Fatalf("%s: %v", p.uri, err)
	}
	return buffer[:n]
}

// gets checks the party's next floor message.
func (p *party) gets(want tbcp.Message) {
	p.rig.Helper()
	if _, got, err := tbcp.Unmarshal(p.read(p.floor)); got != want {
		p.rig.Fatalf("%s got %T%+v, %v; want %T%+v", p.uri, got, got, err, want, want)
	}
}

// acks takes the next floor message, which must be of that type, and waits until the edge has the Ack.
func (p *party) acks(want tbcp.Type) tbcp.Message {
	p.rig.Helper()
	_, got, err := tbcp.Unmarshal(p.read(p.floor))
	if err != nil || got.Type() != want {
		p.rig.Fatalf("%s got %T%+v, %v; want %s", p.uri, got, got, err, want)
	}
	p.send(tbcp.Ack{Of: want})
	p.rig.until("the Ack", func() bool { return p.leg().Session.Machine.Deadline.IsZero() })
	return got
}

func (p *party) leg() *call.Leg {
	return p.rig.edge.access.leg(sip.DialogID{CallID: p.dialog.CallID, LocalTag: p.dialog.Remote.Tag(), RemoteTag: p.dialog.Local.Tag()})
}

func (p *party) call() *activeCall { return p.rig.edge.find(p.leg().User).call(p.leg().Call.ID) }

func (p *party) speak(payloadType uint8, payload string) {
	p.sequence++
	packet, _ := (&rtp.Packet{
		Header:  rtp.Header{Version: 2, PayloadType: payloadType, SequenceNumber: p.sequence, SSRC: uint32(port(p.rtp))},
		Payload: []byte(payload),
	}).Marshal()
	if _, err := p.rtp.WriteToUDPAddrPort(packet, p.edgeRTP); err != nil {
		p.rig.Fatal(err)
	}
}

// hears checks the party's next RTP packet.
func (p *party) hears(payloadType uint8, payload string) {
	p.rig.Helper()
	var got rtp.Packet
	if err := got.Unmarshal(p.read(p.rtp)); err != nil || got.PayloadType != payloadType || string(got.Payload) != payload {
		p.rig.Fatalf("%s heard type %d, %q, %v; want type %d, %q", p.uri, got.PayloadType, got.Payload, err, payloadType, payload)
	}
}

// talks checks that G.711 crosses both ways.
func (p *party) talks(other *party) {
	p.rig.Helper()
	p.speak(8, "there")
	other.hears(8, "there")
	other.speak(8, "back")
	p.hears(8, "back")
}

// dropped waits until the relay has discarded so many packets in all.
func (r *rig) dropped(want uint64) {
	r.Helper()
	testenv.Eventually(r, "a counted drop", func() bool {
		var total uint64
		for _, count := range r.edge.relay.Stats().Drops {
			total += count
		}
		return total == want
	})
}

// callOut connects a call from a session, and returns the server's end.
func (p *party) callOut() *party {
	p.rig.Helper()
	server := p.rig.party(p.rig.server, bob)
	p.refer("<"+bob+">", noNotify).Gets(sip.StatusAccepted)
	server.answer(focus)
	p.acks(tbcp.TypeConnect)
	return server
}

// callIn connects a call to a session, and returns the server's end.
func (p *party) callIn() *party {
	p.rig.Helper()
	server := p.rig.party(p.rig.server, bob)
	server.learn(server.invite(p.uri, focus).Confirm())
	p.acks(tbcp.TypeConnect)
	return server
}

// callOnDemand connects a call from a handset without a session, and returns the server's end.
func (p *party) callOnDemand() *party {
	p.rig.Helper()
	server, invite := p.rig.party(p.rig.server, bob), p.invite(bob)
	server.answer(focus)
	p.learn(invite.Confirm())
	p.Sync()
	return server
}

func (p *party) publish(settings string, headers ...string) *siptest.Sent {
	body := `<poc-settings xmlns="urn:oma:params:xml:ns:poc:poc-settings"><entity id="1">` + settings + `</entity></poc-settings>`
	return p.NewDialog(p.uri, p.uri).Send(sip.Publish, body, append(headers, "Event: poc-settings", "Content-Type: application/poc-settings+xml")...)
}

func (p *party) register(headers ...string) *siptest.Sent {
	dialog := p.NewDialog(p.uri, p.uri)
	dialog.Target = "sip:poc.example"
	return dialog.Send(sip.Register, "", headers...)
}

// count reads all that the edge has sent, repeats too, and returns how many datagrams begin with a text.
func (p *party) count(start string) (count int) {
	p.NewDialog(p.uri, factory).Send(sip.Options, "")
	for m := p.Next(); m.Kind() != "200 OPTIONS"; m = p.Next() {
		if strings.HasPrefix(m.Text, start) {
			count++
		}
	}
	return count
}
