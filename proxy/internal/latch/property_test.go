package latch

import (
	"maps"
	"math/rand/v2"
	"slices"
	"testing"
)

const (
	seeds = 20_000

	// Histories use the SSRCs up to this one, and neighbours those above it.
	usedSSRCs = 3
)

var (
	placeNames = slices.Sorted(maps.Keys(places))
	neighbours = []Source{source("192.0.2.2:2001"), source("192.0.2.2:2002")}
)

// world is a leg with an arbitrary past, and the real peer of its RTP from then on.
type world struct {
	leg
	*rand.Rand
	t    *testing.T
	seed uint64

	peer  Source
	ssrc  uint32
	every Second
}

func forEachWorld(t *testing.T, check func(*world)) {
	for seed := range uint64(seeds) {
		w := &world{leg: leg{now: 1}, Rand: rand.New(rand.NewPCG(seed, 0)), t: t, seed: seed}
		w.offer(w.place())
		for range w.IntN(40) {
			w.anything()
		}
		w.peer, w.ssrc, w.every = w.place(), w.anySSRC(), w.upTo(Patience-1)
		check(w)
	}
}

func (w *world) place() Source           { return places[placeNames[w.IntN(len(placeNames))]] }
func (w *world) anySSRC() uint32         { return w.Uint32N(usedSSRCs + 1) }
func (w *world) upTo(most Second) Second { return 1 + Second(w.Uint32N(uint32(most))) }

// anything makes one event. With so few places and SSRCs, packets turn out to be
// strays, rebindings, late packets and copies of the peer's own.
func (w *world) anything() {
	switch stream := w.IntN(len(w.streams)); w.IntN(16) {
	case 0:
		w.offer(w.place())
	case 1:
		w.offer(w.declared)
	case 2:
		w.restart()
	case 3:
		w.streams[stream].Release(w.now) // signalling no longer names the holder's address
	case 4:
		w.streams[stream].Contend(w.packet(w.place(), w.anySSRC())) // on a shared port
	case 5:
		w.now += w.upTo(2 * Patience)
	case 6, 7:
		w.now += w.upTo(Late)
	default:
		w.send(stream, w.place(), w.anySSRC())
	}
}

func (w *world) require(holds bool, claim string) {
	if !holds {
		w.t.Helper()
		w.t.Fatalf("seed %d, second %d: it is not so that %s\npeer %v, SSRC %d, every %d s\n%+v", w.seed, w.now, claim, w.peer, w.ssrc, w.every, w.leg)
	}
}

func (w *world) peerHolds() bool { return w.streams[rtp].Holder == w.peer }

// settle lets the peer alone send until it holds the stream, which must take less than the bound.
func (w *world) settle(bound Second) {
	for start := w.now; ; w.now += w.every {
		w.require(w.now-start < bound, "the peer is served within the bound")
		if w.send(rtp, w.peer, w.ssrc); w.peerHolds() {
			return
		}
	}
}

// interfere lets time pass while neighbours send to these streams, with anything but the peer's SSRC.
func (w *world) interfere(seconds Second, streams []int, after func()) {
	for end := w.now + seconds; w.now < end; w.now += w.upTo(end - w.now) {
		for range w.IntN(4) {
			ssrc := []uint32{anonymous, usedSSRCs + 1}[w.IntN(2)]
			w.send(streams[w.IntN(len(streams))], neighbours[w.IntN(len(neighbours))], ssrc)
			after()
		}
	}
}

func TestAPeerIsServedWhateverCameBefore(t *testing.T) {
	forEachWorld(t, func(w *world) {
		w.every = w.upTo(3 * Patience)
		switch first := w.packet(w.peer, w.ssrc); {
		case first.Declared || !w.streams[rtp].Holder.known() && w.now >= w.streams[rtp].lateUntil:
			w.settle(1)
		case w.streams[rtp].Recognises(first):
			w.require(w.send(rtp, w.peer, w.ssrc) >= Passed, "a packet with the peer's SSRC is relayed")
			w.settle(Late + w.every)
		default:
			w.settle(Patience + w.every)
		}
	})
}

func TestTheSDPsEndpointIsServedWhateverGoesOn(t *testing.T) {
	forEachWorld(t, func(w *world) {
		for range 10 {
			w.anything()
			w.peer = w.declared
			w.settle(1)
		}
	})
}

func TestNobodyTakesAStreamFromAPeerThatIsThere(t *testing.T) {
	forEachWorld(t, func(w *world) {
		w.settle(Patience + w.every)
		w.now += Window // what the last offer allows is the next test's
		for range 12 {
			w.require(w.send(rtp, w.peer, []uint32{anonymous, w.ssrc}[w.IntN(2)]) == Held, "the peer is relayed")
			w.interfere(w.every, []int{rtp, rtp, rtcp, floor}, func() {
				w.require(w.peerHolds(), "the peer keeps its stream")
				switch w.IntN(20) {
				case 0:
					w.restart()
				case 1:
					w.require(!w.streams[rtp].Contend(w.packet(neighbours[0], anonymous)), "a shared port gives its packets to no live stream")
				}
			})
		}
	})
}

// An offer says that the peer may have moved, so a neighbour can be taken for it, but only until the peer is heard.
func TestAPeerThatIsThereUndoesWhatAnOfferAllowed(t *testing.T) {
	forEachWorld(t, func(w *world) {
		w.settle(Patience + w.every)
		w.offer(w.declared)
		var lostAt Second
		for returned := false; !returned; {
			w.interfere(w.every, []int{rtp}, func() {
				if lostAt == 0 && !w.peerHolds() {
					lostAt = w.now
				}
			})
			mustReturn := w.now >= lostAt+Late
			w.send(rtp, w.peer, w.ssrc)
			w.require(w.peerHolds() || !mustReturn, "the peer takes its stream back")
			returned = w.peerHolds() && (lostAt != 0 || w.now >= w.streams[rtp].openUntil)
		}
		w.interfere(Patience-1, []int{rtp}, func() { w.require(w.peerHolds(), "the peer keeps its stream") })
	})
}

func TestOneStrayTakesNothingFromAnIdlePeerWithAnSSRC(t *testing.T) {
	forEachWorld(t, func(w *world) {
		w.ssrc = 1
		w.settle(Patience + w.every)
		for _, stray := range neighbours {
			w.now += Window + w.upTo(1000*Patience)
			w.require(w.send(rtp, stray, anonymous) == Refused, "a stray is refused")
		}
	})
}
