package proxy

import (
	"encoding/binary"
	"fmt"
	"math/rand/v2"
	"testing"
	"time"

	"github.com/google/go-cmp/cmp"
	"github.com/pion/rtcp"
	"golang.org/x/sys/unix"

	"github.com/pocedge/pocedge/bpf"
	"github.com/pocedge/pocedge/internal/testkit/testenv"
)

const (
	comparedSteps = 600
	groupSize     = 20 // more talkers than the kernel's table holds
)

// scenario is one kind of call for the comparison.
type scenario struct {
	name                string
	families            [2]Family
	noChecksum          bool
	secure, video, many bool
	repack              bool
	modes               bool
}

var scenarios = []scenario{
	{name: "IPv4", families: [2]Family{IPv4, IPv4}},
	{name: "IPv6", families: [2]Family{IPv6, IPv6}},
	{name: "IPv6 handset", families: [2]Family{IPv6, IPv4}},
	{name: "IPv4 handset", families: [2]Family{IPv4, IPv6}},
	{name: "IPv4 without checksums", families: [2]Family{IPv4, IPv4}, noChecksum: true},
	{name: "IPv4 without checksums to IPv6", families: [2]Family{IPv6, IPv4}, noChecksum: true},
	{name: "SRTP", families: [2]Family{IPv4, IPv6}, secure: true},
	{name: "video", families: [2]Family{IPv4, IPv4}, video: true},
	{name: "many payload types", families: [2]Family{IPv4, IPv4}, many: true},
	{name: "repacked", families: [2]Family{IPv4, IPv4}, repack: true},
	{name: "mode sets", families: [2]Family{IPv4, IPv4}, modes: true},
	{name: "mode sets without checksums to IPv6", families: [2]Family{IPv6, IPv4}, noChecksum: true, modes: true},
	{name: "mode sets over IPv6", families: [2]Family{IPv6, IPv6}, modes: true},
}

// Real sockets receive the packets, so a wrong checksum is a packet that never comes. With offload off at
// the edge, the kernel finishes what the program left; with it off at the peers, they send finished ones.
func TestKernelAndGoGiveTheSameBytes(t *testing.T) {
	t.Parallel()
	reference := newNetwork(t, bpf.Off)
	want := make([][]string, len(scenarios))
	for i, s := range scenarios {
		want[i] = reference.play(s, uint64(i))
	}

	inEach := func(t *testing.T, n *network) {
		for i, s := range scenarios {
			before := n.Stats()
			if diff := cmp.Diff(want[i], n.play(s, uint64(i))); diff != "" {
				t.Fatalf("%s (-Go +kernel):\n%s", s.name, diff)
			}
			if kernel := n.Stats().KernelPackets - before.KernelPackets; kernel < comparedSteps/10 {
				t.Errorf("%s: the kernel forwarded only %d packets", s.name, kernel)
			}
		}
	}
	for _, mode := range kernelModes {
		t.Run(mode.String(), func(t *testing.T) {
			n := newNetwork(t, mode)
			n.knowNeighbours()
			for _, side := range []Side{Access, Core} {
				runOn(t, n.edge, "ethtool", "-K", side.String(), "tx", "off")
			}
			inEach(t, n)
			for _, host := range n.hosts {
				runOn(t, host, "ethtool", "-K", "eth0", "tx", "off")
			}
			inEach(t, n)

			kernel := n.kernel.Stats()
			for _, reason := range []string{"gate", "paused", "payload_type", "late"} {
				if kernel.Drops[reason] == 0 {
					t.Errorf("the kernel never dropped for %s", reason)
				}
			}
			for _, reason := range []string{"rtcp", "not_rtp", "payload_type", "watch", "repack", "talkers", "mode"} {
				if kernel.Punts[reason] == 0 {
					t.Errorf("the kernel never passed up for %s", reason)
				}
			}
		})
	}
}

// player makes the same random traffic from the same seed, and writes down all that comes of it.
type player struct {
	*network
	call
	scenario
	random     *rand.Rand
	pairs      []Pair
	talker     [2]uint32
	sequences  [2][groupSize]uint16
	transcript []string
}

func (n *network) play(s scenario, seed uint64) []string {
	n.families = s.families
	p := &player{network: n, scenario: s, random: rand.New(rand.NewPCG(seed, 1)), pairs: s.pairs()}
	var peers [2]*peer
	for _, side := range []Side{Access, Core} {
		peer := n.newPeer(side)
		lines := peer.lines()
		lines[speechLine].Mux = true // so that all comes out of one socket, in one order
		if s.secure {
			lines[speechLine].Kind = SecureRTP
		}
		if s.noChecksum && s.families[side] == IPv4 {
			setOption(n.t, peer.rtp, unix.SOL_SOCKET, unix.SO_NO_CHECK, 1)
		}
		peers[side] = n.attach(peer, LegConfig{Side: side, Lines: lines})
		for i := range groupSize {
			p.sequences[side][i] = uint16(-p.random.IntN(60)) // about to wrap
		}
	}
	p.call = n.connect(peers[Access], peers[Core], p.pairs)
	defer p.Close()

	for range comparedSteps {
		p.step()
	}
	counters := p.Counters()
	return append(p.transcript, fmt.Sprint(counters.ToCore.Packets, counters.ToCore.Bytes, counters.ToAccess.Packets, counters.ToAccess.Bytes))
}

func (s scenario) pairs() []Pair {
	pair := Pair{Video: s.video}
	count := uint8(3)
	if s.many {
		count = 12
	} else if s.modes {
		count = 5 // one more than the kernel lists beside mode sets
	}
	for i := range count {
		pair.ToCore.Payloads = append(pair.ToCore.Payloads, Payload{In: 96 + i, Out: 127 - i})
		pair.ToAccess.Payloads = append(pair.ToAccess.Payloads, Payload{In: 96 + i, Out: i})
	}
	if s.repack {
		pair.ToAccess.Payloads[0].Repack = AMRToOctetAligned
	}
	if s.modes {
		for i, modes := range comparedModes {
			pair.ToAccess.Payloads[i].Modes, pair.ToCore.Payloads[2-i].Modes = modes, modes
		}
	}
	return []Pair{pair}
}

func (p *player) step() {
	from := Side(min(1, p.random.IntN(3))) // mostly toward the handset, where the gate is
	switch dice := p.random.IntN(100); {
	case dice < 8:
		gate := []Gate{Open, Open, Open, Closed, Closed, Watch}[p.random.IntN(6)]
		p.note(Core, 0, func() { p.SetGate(gate) })
	case dice < 10:
		p.pairs[0].ToCore.Paused = p.random.IntN(3) == 0
		must(p.t, p.Connect(p.pairs))
	case dice < 15:
		p.send(from, p.report(from))
	case dice < 20:
		p.send(from, p.bytes(p.random.IntN(40)))
	default:
		p.send(from, p.rtp(from))
	}
}

func (p *player) bytes(count int) []byte {
	data := make([]byte, count)
	for i := range data {
		data[i] = byte(p.random.Uint32())
	}
	return data
}

func (p *player) rtp(from Side) []byte {
	if p.random.IntN(6) == 0 {
		p.talker[from] = p.random.Uint32N(groupSize)
	}
	newest := &p.sequences[from][p.talker[from]]
	*newest += []uint16{1, 1, 1, 1, 1, 1, 1, 2, 3, 0, 11}[p.random.IntN(11)]
	sequence := *newest
	if p.random.IntN(8) == 0 {
		sequence -= uint16(p.random.IntN(12))
	}

	payloadType := uint8(96 + p.random.IntN(len(p.pairs[0].ToCore.Payloads)))
	if p.random.IntN(12) == 0 {
		payloadType = uint8(p.random.IntN(128))
	}
	payload := p.bytes([]int{0, 1, 33, 160, p.random.IntN(1200)}[p.random.IntN(5)])
	if p.repack && payloadType == 96 {
		payload = amrPayload(false, amrFrame{frameType: 7, bits: randomBits(p.random, 244)})
	}
	if _, direction := p.pairs[0].from(from); p.modes && payloadType-96 < 3 && p.random.IntN(5) > 0 {
		payload = p.amr(direction.Payloads[payloadType-96].Modes)
	}
	data := rtpPacket(payloadType, p.talker[from], sequence, nil)
	data[1] |= byte(p.random.IntN(10)/9) << 7
	if p.random.IntN(4) == 0 {
		contributors, words, padding := p.random.IntN(16), p.random.IntN(4), p.random.IntN(5)
		data[0] |= byte(contributors) | byte(p.random.IntN(4))<<4
		data = append(data, p.bytes(4*contributors)...)
		data = binary.BigEndian.AppendUint32(data, 0xbede<<16|uint32(words))
		data = append(data, p.bytes(4*words)...)
		payload = append(payload, 0, 0, 0, byte(padding))
	}
	if data = append(data, payload...); p.random.IntN(20) == 0 {
		data = data[:p.random.IntN(len(data))]
	}
	return data
}

func (p *player) report(from Side) []byte {
	return compound(&rtcp.SenderReport{
		SSRC: p.talker[from], PacketCount: 5000, OctetCount: 5_000_000,
		Reports: []rtcp.ReceptionReport{{SSRC: p.talker[from.other()], FractionLost: 64, TotalLost: uint32(len(p.transcript)), LastSequenceNumber: 1000}},
	})
}

func (p *player) port(side Side) *port {
	if side == Access {
		return p.handset.rtp
	}
	return p.server.rtp
}

func (p *player) send(from Side, data []byte) { p.note(from, 1, func() { p.port(from).send(data) }) }

// note waits until the packets that act sends are relayed, dropped or held, and records the outcome.
func (p *player) note(from Side, sent uint64, act func()) {
	tally := func() (relayed, all uint64, drops map[string]uint64) {
		p.mu.Lock()
		defer p.mu.Unlock()
		for i := range p.watched { // or a slow run would lose some to their age
			p.watched[i].at = now()
		}
		stats := p.Stats()
		relayed = stats.KernelPackets + stats.UserPackets
		all = relayed + uint64(len(p.watched))
		for _, count := range stats.Drops {
			all += count
		}
		return relayed, all, stats.Drops
	}
	relayedBefore, allBefore, dropsBefore := tally()
	act()
	relayed, all, drops := tally()
	for deadline := time.Now().Add(testenv.Patience); all < allBefore+sent; relayed, all, drops = tally() {
		if time.Now().After(deadline) {
			p.t.Fatalf("%s: step %d was neither relayed nor counted", p.name, len(p.transcript))
		}
	}

	outcome := from.String()
	for range relayed - relayedBefore {
		outcome += fmt.Sprintf(" %x", p.port(from.other()).receive())
	}
	for _, reason := range dropNames {
		if count := drops[reason] - dropsBefore[reason]; count > 0 {
			outcome += fmt.Sprint(" ", reason, "=", count)
		}
	}
	p.transcript = append(p.transcript, outcome)
}
