package proxy

import (
	"bytes"
	"fmt"
	"math/rand/v2"
	"net/netip"
	"strconv"
	"strings"
	"testing"

	"github.com/pion/rtcp"

	"github.com/pocedge/pocedge/internal/testkit/testenv"
)

type amrFrame struct {
	frameType int
	bits      string
}

func randomBits(random *rand.Rand, count int) string {
	bits := make([]byte, count)
	for i := range bits {
		bits[i] = '0' + byte(random.IntN(2))
	}
	return string(bits)
}

// amrPayload spells the payload out bit by bit, sharing nothing with the converter. It asks for mode 2.
func amrPayload(aligned bool, frames ...amrFrame) []byte {
	fill := func(bits string) string { return bits + strings.Repeat("0", -len(bits)&7) }
	fields := []string{"0010"}
	for i, frame := range frames {
		fields = append(fields, fmt.Sprintf("%b%04b1", min(1, len(frames)-1-i), frame.frameType))
	}
	for _, frame := range frames {
		fields = append(fields, frame.bits)
	}
	var all string
	for _, field := range fields {
		if all += field; aligned {
			all = fill(all)
		}
	}
	var payload []byte
	for all = fill(all); all != ""; all = all[8:] {
		value, _ := strconv.ParseUint(all[:8], 2, 8)
		payload = append(payload, byte(value))
	}
	return payload
}

var amrCodecs = []struct {
	name, tsharkMode, field string
	toAligned, toEfficient  Repack
	rates                   []float64 // kbit/s of the speech modes; a frame is 20 ms
	others                  map[int]int
}{
	{"AMR", "Narrowband AMR", "amr.nb", AMRToOctetAligned, AMRToBandwidthEfficient,
		[]float64{4.75, 5.15, 5.9, 6.7, 7.4, 7.95, 10.2, 12.2}, map[int]int{8: 39, 15: 0}},
	{"AMR-WB", "Wideband AMR", "amr.wb", AMRWBToOctetAligned, AMRWBToBandwidthEfficient,
		[]float64{6.6, 8.85, 12.65, 14.25, 15.85, 18.25, 19.85, 23.05, 23.85}, map[int]int{9: 40, 14: 0, 15: 0}},
}

func TestRepackedAMRHasTheSameFrames(t *testing.T) {
	for _, codec := range amrCodecs {
		t.Run(codec.name, func(t *testing.T) {
			t.Parallel()
			random := rand.New(rand.NewPCG(4867, 0))
			var every []amrFrame
			for frameType := range 16 {
				if frameType < len(codec.rates) {
					every = append(every, amrFrame{frameType, randomBits(random, int(codec.rates[frameType]*20+0.5))})
				} else if bits, ok := codec.others[frameType]; ok {
					every = append(every, amrFrame{frameType, randomBits(random, bits)})
				}
			}

			r := onLoopback(t)
			pairs := usualPairs()
			pairs[0].ToCore.Payloads[0].Repack, pairs[0].ToAccess.Payloads[0].Repack = codec.toEfficient, codec.toAligned
			c := r.connect(r.peer(Access), r.peer(Core), pairs)
			var efficient, aligned [][]byte
			var wantTypes []string
			for i := range 3 * len(every) {
				frames, types := []amrFrame{every[i/3]}, strconv.Itoa(every[i/3].frameType)
				for range i % 3 * 2 { // speech only, as tshark misreads a list of nothing but empty frames
					frames = append(frames, every[random.IntN(len(codec.rates))])
					types += "," + strconv.Itoa(frames[len(frames)-1].frameType)
				}
				c.handset.rtp.send(rtpPacket(handsetType, handsetSSRC, uint16(i), amrPayload(true, frames...)))
				c.server.rtp.send(rtpPacket(serverType, serverSSRC, uint16(i), amrPayload(false, frames...)))
				efficient, aligned, wantTypes = append(efficient, c.server.rtp.receive()), append(aligned, c.handset.rtp.receive()), append(wantTypes, types)
				if !bytes.Equal(efficient[i], rtpPacket(serverType, handsetSSRC, uint16(i), amrPayload(false, frames...))) ||
					!bytes.Equal(aligned[i], rtpPacket(handsetType, serverSSRC, uint16(i), amrPayload(true, frames...))) {
					t.Fatalf("frames %s became\n%x\n%x", types, efficient[i], aligned[i])
				}
			}

			for encoding, packets := range map[string][][]byte{"RFC 3267 BW-efficient": efficient, "RFC 3267 octet aligned": aligned} {
				for i, decoded := range readAMR(t, packets, encoding, codec.tsharkMode, codec.field) {
					equal(t, encoding, decoded, [3]string{"2", wantTypes[i], ""})
				}
			}
		})
	}
}

// readAMR returns what tshark finds in each packet: the mode request, the frame types and any warning.
func readAMR(t *testing.T, packets [][]byte, encoding, mode, field string) (decoded [][3]string) {
	t.Helper()
	options := []string{"-d", "udp.port==5004,rtp", "-d", fmt.Sprintf("rtp.pt==%d,amr", packets[0][1]),
		"-o", "amr.encoding.version:" + encoding, "-o", "amr.mode:" + mode}
	for _, fields := range testenv.ReadFields(t, capture(t, packets), options, field+".cmr", field+".toc.ft", "_ws.expert.message") {
		decoded = append(decoded, [3]string{fields[field+".cmr"], fields[field+".toc.ft"], fields["_ws.expert.message"]})
	}
	equal(t, "packets", len(decoded), len(packets))
	return decoded
}

func capture(t *testing.T, packets [][]byte) string {
	var datagrams []testenv.Datagram
	for _, data := range packets {
		datagrams = append(datagrams, testenv.Datagram{
			At: originTime, From: netip.MustParseAddrPort("192.0.2.1:5004"), To: netip.MustParseAddrPort("192.0.2.2:5004"), Payload: data,
		})
	}
	return testenv.WritePcap(t, datagrams)
}

func TestDamagedAMRIsRefused(t *testing.T) {
	frame := amrFrame{7, strings.Repeat("1", 244)}
	for how, aligned := range map[Repack]bool{AMRToOctetAligned: false, AMRToBandwidthEfficient: true} {
		good := amrPayload(aligned, frame, frame)
		bad := [][]byte{append(good, 0), amrPayload(aligned, amrFrame{frameType: 12}), amrPayload(!aligned, frame, frame), bytes.Repeat([]byte{0xff}, 50)}
		for length := range good {
			bad = append(bad, good[:length])
		}
		for _, payload := range bad {
			if out, ok := how.convert(nil, payload); ok {
				t.Errorf("%x was repacked as %x", payload, out)
			}
		}
	}
}

func TestSenderReportCountsTheRepackedOctets(t *testing.T) {
	r := onLoopback(t)
	pairs := usualPairs()
	pairs[0].ToAccess.Payloads[0].Repack = AMRToOctetAligned
	c := r.connect(r.peer(Access), r.peer(Core), pairs)
	frame := amrFrame{7, strings.Repeat("1", 244)}
	padded := append(rtpPacket(serverType, serverSSRC, 1, amrPayload(false, frame)), 0, 0, 0, 4)
	padded[0] |= rtpPaddingBit
	c.server.rtp.send(padded)
	c.handset.rtp.expect(rtpPacket(handsetType, serverSSRC, 1, amrPayload(true, frame)))
	c.server.rtcp.send(compound(&rtcp.SenderReport{SSRC: serverSSRC, PacketCount: 1, OctetCount: 32}))
	c.handset.rtcp.expect(compound(&rtcp.SenderReport{SSRC: serverSSRC, PacketCount: 1, OctetCount: 33}))
}
