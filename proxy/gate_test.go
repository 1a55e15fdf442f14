package proxy

import (
	"encoding/binary"
	"regexp"
	"testing"
	"time"

	"github.com/pion/rtcp"

	"github.com/pocedge/pocedge/bpf"
	"github.com/pocedge/pocedge/internal/testkit/testenv"
	"github.com/pocedge/pocedge/tbcp"
)

func compound(packets ...rtcp.Packet) []byte { return marshalled(rtcp.Marshal(packets)) }

// heardAs is the server's packet as the handset should get it: the timestamp and payload stay.
func heardAs(ssrc uint32, sent, sequence uint16, marker bool) []byte {
	data := speech(handsetType, ssrc, sent)
	binary.BigEndian.PutUint16(data[2:], sequence)
	if marker {
		data[1] |= rtpMarkerBit
	}
	return data
}

func (c call) say(ssrc uint32, sequences ...uint16) {
	for _, sequence := range sequences {
		c.server.rtp.send(speech(serverType, ssrc, sequence))
	}
}

// miss closes the gate for these packets.
func (r *rig) miss(c call, ssrc uint32, sequences ...uint16) {
	r.t.Helper()
	before := r.Stats().Drops["gate"]
	c.SetGate(Closed)
	c.say(ssrc, sequences...)
	r.awaitDrops("gate", before+uint64(len(sequences)))
	c.SetGate(Open)
}

func TestSequenceNumbersCloseUp(t *testing.T) {
	type heard struct{ sent, as uint16 }
	cases := []struct {
		name           string
		before, missed []uint16
		after          []heard
	}{
		{"plain", []uint16{10}, []uint16{11, 12, 13}, []heard{{14, 11}, {15, 12}}},
		{"across the wrap", []uint16{65534}, []uint16{65535, 0, 1}, []heard{{2, 65535}, {3, 0}}},
		{"real loss while closed still shows", []uint16{10}, []uint16{11, 13}, []heard{{14, 12}}},
		{"real loss afterwards still shows", []uint16{10}, []uint16{11}, []heard{{12, 11}, {14, 13}}},
		{"repeats count once", []uint16{10}, []uint16{10, 11, 11, 12, 11}, []heard{{13, 11}}},
		{"reordered while closed", []uint16{10}, []uint16{11, 13, 12}, []heard{{14, 11}}},
		{"reordered as it closes", []uint16{10, 12}, []uint16{11, 13}, []heard{{14, 13}}},
		{"never heard before", nil, []uint16{1, 2}, []heard{{3, 1}}},
	}
	inModes(t, allModes, func(t *testing.T, n *network) {
		n.knowNeighbours()
		for _, test := range cases {
			t.Log(test.name)
			c := n.call()
			for _, sequence := range test.before {
				c.hear(c.handset.rtp, sequence)
			}
			n.miss(c, serverSSRC, test.missed...)
			for i, h := range test.after {
				c.say(serverSSRC, h.sent)
				c.handset.rtp.expect(heardAs(serverSSRC, h.sent, h.as, i == 0))
			}
		}
		if n.mode != bpf.Off {
			equal(t, "packets through user space", n.Stats().UserPackets+n.counts.drops[dropGate].Load(), 0)
		}
	})
}

func TestEachTalkerOfALargeGroupClosesUpAlone(t *testing.T) {
	inModes(t, allModes, func(_ *testing.T, n *network) {
		n.knowNeighbours()
		c := n.call()
		const talkers = 30
		for ssrc := range uint32(talkers) {
			n.miss(c, ssrc, []uint16{1, 2, 3}[2-ssrc%3:]...)
		}
		for ssrc := range uint32(talkers) {
			c.say(ssrc, 4)
			c.handset.rtp.expect(heardAs(ssrc, 4, uint16(3-ssrc%3), true))
		}
		sequence := uint16(0)
		n.awaitKernelPath(func() { sequence++; c.hear(c.handset.rtp, sequence) })
	})
}

func TestTimestampJumpOnTalkerChange(t *testing.T) {
	c := onLoopback(t).call()
	for ssrc, sequence := range []uint16{100, 40000, 7} {
		c.say(uint32(ssrc), sequence)
		c.handset.rtp.expect(speech(handsetType, uint32(ssrc), sequence))
	}
}

func TestSequenceJumpWithinAnSSRC(t *testing.T) {
	r := onLoopback(t)
	c := r.call()
	r.miss(c, serverSSRC, 500, 501)
	c.say(serverSSRC, 502, 501, 503)
	c.handset.rtp.expect(heardAs(serverSSRC, 502, 500, true), heardAs(serverSSRC, 503, 501, false))
	r.awaitDrops("late", 1)

	// The edge adds no jump of its own, and passes the sender's on as it is.
	must(t, c.server.leg.Update(c.server.lines(), c.server.rtp.addr().Addr()))
	must(t, c.Connect(usualPairs()))
	c.say(serverSSRC, 504, 20)
	c.handset.rtp.expect(heardAs(serverSSRC, 504, 502, false), heardAs(serverSSRC, 20, 18, false))
}

func TestUnlistedPayloadTypesCloseUpButKeepAlivesDoNot(t *testing.T) {
	r := onLoopback(t)
	c := r.call()
	c.hear(c.handset.rtp, 100)
	c.server.rtp.send(speech(13, serverSSRC, 101), rtpPacket(20, serverSSRC, 0, nil))
	c.say(serverSSRC, 102)
	c.handset.rtp.expect(heardAs(serverSSRC, 102, 101, true))
	r.awaitDrops("payload_type", 2)
}

func TestVideoGetsNoMarkerAndSRTPNoChange(t *testing.T) {
	r := onLoopback(t)
	pairs := usualPairs()
	pairs[0].Video = true
	c := r.connect(r.peer(Access), r.peer(Core), pairs)
	r.miss(c, serverSSRC, 1)
	c.say(serverSSRC, 2)
	c.handset.rtp.expect(heardAs(serverSSRC, 2, 1, false))

	c = r.callOfKinds(SecureRTP, Floor)
	r.miss(c, serverSSRC, 1)
	c.say(serverSSRC, 2)
	c.handset.rtp.expect(speech(serverType, serverSSRC, 2))
}

func TestClosedGateStopsOnlySpeechToTheHandset(t *testing.T) {
	inModes(t, allModes, func(t *testing.T, n *network) {
		c := n.call()
		c.SetGate(Closed)
		c.say(serverSSRC, 1)
		n.awaitDrops("gate", 1)
		c.talk(c.handset.rtp, 1)
		taken := floorMessage(serverSSRC, tbcp.Taken{URI: "sip:ann@poc.example"})
		c.server.floor.send(taken)
		c.handset.floor.expect(taken)
		c.handset.rtp.expectNothing()
		if got := c.Counters().ToAccess; got.Packets != 0 || got.LastSeen.IsZero() {
			t.Errorf("unheard speech is counted as %+v", got)
		}
	})
}

// The burst goes on while the gate opens, so the kernel takes over with packets still in the socket.
func TestWatchLosesNoneOfTheBurst(t *testing.T) {
	inModes(t, allModes, func(t *testing.T, n *network) {
		n.knowNeighbours()
		c := n.call()
		c.SetGate(Watch)
		c.say(serverSSRC, 0, 1, 2)
		next(t, c.server.speech)
		c.awaitHeld(t, 3)
		func() {
			defer n.stall()()
			c.say(serverSSRC, 3, 4)
			c.SetGate(Open)
			c.say(serverSSRC, 5, 6)
		}()
		sequence := uint16(0)
		for ; sequence <= 6; sequence++ {
			c.handset.rtp.expect(speech(handsetType, serverSSRC, sequence))
		}
		n.awaitKernelPath(func() { c.hear(c.handset.rtp, sequence); sequence++ })
		equal(t, "further notices", len(c.server.speech), 0)

		c.SetGate(Watch)
		c.say(serverSSRC, sequence)
		next(t, c.server.speech)
		c.SetGate(Closed)
		c.SetGate(Open)
		c.say(serverSSRC, sequence+1)
		c.handset.rtp.expect(heardAs(serverSSRC, sequence+1, sequence, true))
	})
}

func TestTsharkFindsNoLossAfterInterruptions(t *testing.T) {
	inModes(t, allModes, func(t *testing.T, n *network) {
		c := n.call()
		var heard []testenv.Datagram
		for first := uint16(0); first < 40; first += 10 {
			n.miss(c, serverSSRC, first, first+1, first+2, first+3)
			for sequence := first + 4; sequence < first+10; sequence++ {
				c.say(serverSSRC, sequence)
				heard = append(heard, testenv.Datagram{Payload: c.handset.rtp.receive(), At: time.Now(), From: c.handset.rtp.edge, To: c.handset.rtp.addr()})
			}
		}
		analysis := testenv.Tshark(t, testenv.WritePcap(t, heard), "-q", "-d", "udp.port==10000-19999,rtp", "-z", "rtp,streams")
		// 24 packets, none lost, and no X in the last column, for problems.
		if !regexp.MustCompile(`(?m) 24 +0 \(0\.0%\)[-0-9. ]*$`).MatchString(analysis) {
			t.Error(analysis)
		}
	})
}

func TestReportsTakeNoFilteringForLoss(t *testing.T) {
	inModes(t, allModes, func(_ *testing.T, n *network) {
		c := n.call()
		c.hear(c.handset.rtp, 65530)
		n.miss(c, serverSSRC, 65531, 65532, 65533, 65534, 65535, 0, 1, 2)

		name := rtcp.NewCNAMESourceDescription(serverSSRC, "sip:ann@poc.example")
		sent := func(packets uint32) []byte {
			return compound(&rtcp.SenderReport{SSRC: serverSSRC, NTPTime: 9, RTPTime: 8, PacketCount: packets, OctetCount: packets * speechOctets}, name)
		}
		c.server.rtcp.send(sent(16))
		c.handset.rtcp.expect(sent(8))

		received := func(highest uint32, fraction uint8, nacked uint16) []byte {
			return compound(&rtcp.ReceiverReport{SSRC: handsetSSRC, Reports: []rtcp.ReceptionReport{
				{SSRC: 77, LastSequenceNumber: 5, FractionLost: 9, TotalLost: 1},
				{SSRC: serverSSRC, LastSequenceNumber: highest, FractionLost: fraction, TotalLost: 2, Jitter: 3},
			}}, &rtcp.TransportLayerNack{SenderSSRC: handsetSSRC, MediaSSRC: serverSSRC, Nacks: []rtcp.NackPair{{PacketID: nacked}}})
		}
		// Two of the 8 packets that the handset expected were really lost, which is two of the server's 16.
		c.handset.rtcp.send(received(65537, 256*2/8, 65533))
		c.server.rtcp.expect(received(65545, 256*2/16, 5))
	})
}
