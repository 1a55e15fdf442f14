package proxy

import (
	"bytes"
	"fmt"
	"math/rand/v2"
	"slices"
	"strconv"
	"testing"

	"github.com/pocedge/pocedge/internal/testkit/testenv"
)

const comfortNoise, noData, noRequest = 8, 15, 15

var comparedModes = []Modes{
	{Receiver: 0b1010_0110, Sender: 0b0010_0111, Ask: true},
	{Receiver: 0b1_0000_0111, Sender: 0b1_1111_1111, Wideband: true, OctetAligned: true},
	{Receiver: 0b1111_1111, Sender: 0b0110_0100, Ask: true, OctetAligned: true, Interleaved: true},
}

// amrWith returns a payload in the format of m, with a byte of speech for each frame.
func amrWith(m Modes, request byte, frameTypes ...int) []byte {
	var frames []amrFrame
	for _, frameType := range frameTypes {
		frames = append(frames, amrFrame{frameType, "10111011"})
	}
	payload := amrPayload(m.OctetAligned, frames...)
	if payload[0] = request<<4 | payload[0]&0x0f; m.Interleaved {
		payload = slices.Insert(payload, 1, 0x38)
	}
	return payload
}

// amr is mostly of a mode that both ends take.
func (p *player) amr(m Modes) []byte {
	frameTypes := slices.Repeat([]int{2}, []int{1, 1, 2, 8, 20, 21}[p.random.IntN(6)])
	if p.random.IntN(2) == 0 {
		frameTypes[p.random.IntN(len(frameTypes))] = p.random.IntN(16)
	}
	return amrWith(m, byte(p.random.IntN(16)), frameTypes...)
}

func TestNoFrameOfAnExcludedModePasses(t *testing.T) {
	for _, format := range comparedModes {
		m := format
		m.Receiver, m.Sender = 0b0111, 0b0011
		for _, c := range []struct {
			frameTypes []int
			passes     bool
		}{
			{[]int{2}, true}, {[]int{3}, false}, {[]int{0, 1, noData, 2}, true}, {[]int{0, 1, 2, 7}, false},
			{append(slices.Repeat([]int{1}, 40), 4), false}, {[]int{comfortNoise}, !m.Wideband},
		} {
			if m.enforce(amrWith(m, noRequest, c.frameTypes...)) != c.passes {
				t.Errorf("%+v: frames %v should pass: %v", m, c.frameTypes, c.passes)
			}
		}
	}
}

func TestAModeRequestNamesAModeThatBothEndsTake(t *testing.T) {
	for ask, want := range map[bool]map[byte]byte{
		false: {0: 2, 2: 2, 4: 2, 5: 5, 7: 5, 9: 9, noRequest: noRequest},
		true:  {2: 2, 7: 5, 9: 5, noRequest: 5},
	} {
		m := Modes{Receiver: 0b1010_0100, Sender: 0b0011_0101, Ask: ask}
		for request, corrected := range want {
			if payload := amrWith(m, request, 5); !m.enforce(payload) || !bytes.Equal(payload, amrWith(m, corrected, 5)) {
				t.Errorf("asking %v, request %d gave %x, want request %d", ask, request, payload, corrected)
			}
		}
	}
}

func TestAMRWithinItsModesStaysInTheKernel(t *testing.T) {
	for _, mode := range kernelModes {
		t.Run(mode.String(), func(t *testing.T) {
			n := newNetwork(t, mode)
			n.knowNeighbours()
			m, pairs := Modes{Receiver: 0b111, Sender: 0b111, Ask: true}, usualPairs()
			pairs[0].ToCore.Payloads = []Payload{
				{In: handsetType, Out: serverType, Modes: m},
				{In: handsetType + 1, Out: serverType, Repack: AMRToBandwidthEfficient}, // offered too, and used only at the end
			}
			c := n.connect(n.peer(Access), n.peer(Core), pairs)
			for i, request := range []byte{2, noRequest, 7} {
				frameTypes := slices.Repeat([]int{i}, 20)
				c.handset.rtp.send(rtpPacket(handsetType, handsetSSRC, uint16(i), amrWith(m, request, frameTypes...)))
				c.server.rtp.expect(rtpPacket(serverType, handsetSSRC, uint16(i), amrWith(m, 2, frameTypes...)))
			}
			testenv.Eventually(t, "the kernel's count", func() bool { return n.Stats().KernelPackets == 3 })
			c.handset.rtp.send(rtpPacket(handsetType, handsetSSRC, 3, amrWith(m, 2, 2, 7)))
			n.awaitDrops("mode", 1)
			c.server.rtp.expectNothing()

			c.handset.rtp.send(rtpPacket(handsetType+1, handsetSSRC, 4, amrPayload(true, amrFrame{frameType: noData})))
			c.server.rtp.expect(rtpPacket(serverType, handsetSSRC, 4, amrPayload(false, amrFrame{frameType: noData})))
		})
	}
}

func TestPinnedFlowsKeepToTheirModesWhileTheEdgeIsDownAndAfter(t *testing.T) {
	inPinnedModes(t, kernelModes, func(t *testing.T, n *network) {
		m, pairs := Modes{Receiver: 0b111, Sender: 0b111, Ask: true}, usualPairs()
		pairs[0].ToCore.Payloads[0].Modes = m
		c := n.connect(n.peer(Access), n.peer(Core), pairs)
		var sequence uint16
		keepsToModes := func() {
			t.Helper()
			sequence += 2
			c.handset.rtp.send(rtpPacket(handsetType, handsetSSRC, sequence, amrWith(m, 2, 7)))
			c.handset.rtp.send(rtpPacket(handsetType, handsetSSRC, sequence+1, amrWith(m, noRequest, 1)))
			c.server.rtp.expect(rtpPacket(serverType, handsetSSRC, sequence+1, amrWith(m, 2, 1)))
		}
		s := n.store(c)
		s.Pairs = pairs
		n.leave()
		keepsToModes()
		n.startEdge(t, 0) // which has the flows, and has not claimed them
		keepsToModes()
		c = n.rejoin(c, s)
		must(t, c.Connect(pairs))
		n.Restored()
		keepsToModes()
		n.awaitDrops("mode", 1)
	})
}

func TestTsharkReadsTheModeRequestThatWeWrite(t *testing.T) {
	for _, codec := range amrCodecs {
		for encoding, aligned := range map[string]bool{"RFC 3267 BW-efficient": false, "RFC 3267 octet aligned": true} {
			t.Run(codec.name+"/"+encoding, func(t *testing.T) {
				r, pairs := onLoopback(t), usualPairs()
				m := Modes{Receiver: 0xffff, Sender: 0b1_0010_0110, Ask: true, Wideband: codec.name == "AMR-WB", OctetAligned: aligned}
				pairs[0].ToAccess.Payloads[0].Modes = m
				c := r.connect(r.peer(Access), r.peer(Core), pairs)
				frame := amrFrame{2, randomBits(rand.New(rand.NewPCG(4867, 1)), int(codec.rates[2]*20+0.5))}
				requests, want := []byte{0, 2, 4, 7, noRequest}, []int{1, 2, 2, 5, map[bool]int{false: 5, true: 8}[m.Wideband]}
				var packets [][]byte
				for i, request := range requests {
					payload := amrPayload(aligned, frame)
					payload[0] = request<<4 | payload[0]&0x0f
					c.server.rtp.send(rtpPacket(serverType, serverSSRC, uint16(i), payload))
					packets = append(packets, c.handset.rtp.receive())
				}
				decoded := readAMR(t, packets, encoding, codec.tsharkMode, codec.field)
				for i, request := range requests {
					equal(t, fmt.Sprint("request ", request), decoded[i], [3]string{strconv.Itoa(want[i]), "2", ""})
				}
			})
		}
	}
}

func TestATableOfContentsIsReadOnlyAsFarAsThePayloadGoes(t *testing.T) {
	modes := Modes{Receiver: 1 << 7, Sender: 1 << 7}
	for payload, want := range map[string]bool{
		"":         true,
		"\xfb\xc0": false, // mode 7, and a second entry that ends the payload and says mode 0
		"\xfb\xef": true,  // twice mode 7, and a third entry that is missing
	} {
		equal(t, fmt.Sprintf("%x passes", payload), modes.enforce([]byte(payload)), want)
	}
}
