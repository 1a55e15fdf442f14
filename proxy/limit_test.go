package proxy

import (
	"net/netip"
	"sync/atomic"
	"testing"
	"time"

	"github.com/pion/rtcp"

	"github.com/pocedge/pocedge/bpf"
	"github.com/pocedge/pocedge/internal/testkit/testenv"
	"github.com/pocedge/pocedge/tbcp"
)

func TestARateAllowsOneSecondsBurstAndThenItself(t *testing.T) {
	var booked atomic.Int64
	passed := func(at time.Duration) (count int) {
		for book(&booked, instant(at), intervalOf(50)) {
			count++
		}
		return count
	}
	equal(t, "at once", passed(time.Hour), 50)
	equal(t, "100 ms later", passed(time.Hour+100*time.Millisecond), 5)
	equal(t, "after a long silence", passed(2*time.Hour), 50)
}

// flood sends more than the rate allows, and checks that one burst passed and no more than the time allowed.
func (r *rig) flood(from, to *port, rate int, reason string, packet func(i uint16) []byte) {
	r.t.Helper()
	const count = 60
	before, start := r.Stats(), coarseNow()
	func() {
		// Within a tick, what user space books by the fine clock would cost the burst a packet in the kernel.
		defer r.stall()()
		for i := range uint16(count) {
			from.send(packet(i))
		}
	}()
	var passed uint64
	testenv.Eventually(r.t, "every packet to be counted", func() bool {
		after := r.Stats()
		passed = after.KernelPackets + after.UserPackets - before.KernelPackets - before.UserPackets
		return passed+after.Drops[reason]-before.Drops[reason] == count
	})
	if most := float64(rate) * (1 + time.Since(start).Seconds()); passed < uint64(rate) || float64(passed) > most {
		r.t.Errorf("%d passed, want from %d to %.1f", passed, rate, most)
	}
	for range passed {
		to.receive()
	}
}

func TestEachFlowIsCapped(t *testing.T) {
	inModes(t, allModes, func(t *testing.T, n *network) {
		n.knowNeighbours()
		n.SetLimits(Limits{PacketsPerSecond: 10})
		c, other := n.call(), n.call()
		talk := func(i uint16) []byte { return speech(handsetType, handsetSSRC, i) }
		n.flood(c.handset.rtp, c.server.rtp, 10, "rate_limit", talk)
		if n.mode != bpf.Off {
			equal(t, "dropped in the kernel", n.kernel.Stats().Drops["rate_limit"], n.Stats().Drops["rate_limit"])
		}
		n.flood(c.handset.rtcp, c.server.rtcp, 10, "rate_limit", func(uint16) []byte { return compound(&rtcp.ReceiverReport{SSRC: handsetSSRC}) })
		c.hear(c.handset.rtp, 1)

		// What the kernel passes up is booked once.
		pairs := usualPairs()
		pairs[0].ToCore.Payloads[0].Repack = AMRToOctetAligned
		must(t, other.Connect(pairs))
		n.flood(other.handset.rtp, other.server.rtp, 10, "rate_limit", func(i uint16) []byte {
			return rtpPacket(handsetType, handsetSSRC, i, amrPayload(false, amrFrame{frameType: 15}))
		})

		n.SetLimits(Limits{})
		for i := range uint16(30) {
			c.talk(c.handset.rtp, 100+i)
		}
	})
}

func TestAHandsetsFloorMessagesAreCapped(t *testing.T) {
	config := loopbackConfig()
	config.Limits.FloorPerSecond = 5
	r := onLoopbackWith(t, config)
	request := func(uint16) []byte { return floorMessage(handsetSSRC, tbcp.Request{}) }
	foreign := func(uint16) []byte { return append([]byte{0x80, 204, 0, 2, 0, 0, 0, 1}, "MCPT"...) }

	c := r.call()
	r.flood(c.handset.floor, c.server.floor, 5, "floor_limit", request)
	for range 20 {
		c.server.floor.send(floorMessage(serverSSRC, tbcp.Idle{}))
		c.handset.floor.receive()
		next(t, c.server.floorEvents)
	}
	equal(t, "messages that the observer heard", len(c.handset.floorEvents)+int(r.Stats().Drops["floor_limit"]), 60)

	c = r.call()
	r.flood(c.handset.rtcp, c.server.floor, 5, "floor_limit", request)
	c = r.call()
	r.flood(c.handset.floor, c.server.floor, 5, "floor_limit", foreign)
	c = r.call()
	for _, p := range []*peer{c.handset, c.server} {
		lines := p.lines()
		lines[floorLine].Kind = Datagram
		must(t, p.leg.Update(lines, netip.Addr{}))
	}
	r.flood(c.handset.floor, c.server.floor, 5, "floor_limit", func(uint16) []byte { return []byte("another protocol") })
}

func TestALatchCannotMoveWithEveryPacket(t *testing.T) {
	r := onLoopback(t)
	c := r.connect(r.hiddenPeer(), r.peer(Core), usualPairs())
	c.talk(c.handset.rtp, 0)
	var ports []*port
	for range 60 {
		ports = append(ports, c.handset.rtp.beside(r.listen(Access)))
	}
	from := *c.handset.rtp
	r.flood(&from, c.server.rtp, int(time.Second/moveInterval), "rate_limit", func(i uint16) []byte {
		from = *ports[i]
		return speech(handsetType, handsetSSRC, i)
	})
}
