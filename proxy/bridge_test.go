package proxy

import (
	"net/netip"
	"slices"
	"testing"
	"time"

	"github.com/google/go-cmp/cmp"

	"github.com/pocedge/pocedge/bpf"
	"github.com/pocedge/pocedge/tbcp"
)

func (p *peer) change(t *testing.T, edit func([]Line)) {
	t.Helper()
	lines := p.lines()
	edit(lines)
	must(t, p.leg.Update(lines, netip.Addr{}))
}

func TestABridgeOfUnfitLegsIsBornClosed(t *testing.T) {
	r := onLoopback(t)
	c, closed := r.call(), r.open(LegConfig{})
	closed.Close()
	for _, legs := range [][2]*Leg{{c.handset.leg, r.peer(Access).leg}, {r.peer(Core).leg, c.server.leg}, {closed, r.peer(Core).leg}} {
		wantError(t, r.Join(legs[0], legs[1]).Connect(nil), ErrClosed)
	}
	c.talk(c.handset.rtp, 1)
}

func TestALineThatIsOffCarriesNothingAndKeepsItsNumbering(t *testing.T) {
	for _, side := range []Side{Access, Core} {
		r := onLoopback(t)
		c := r.call()
		r.miss(c, serverSSRC, 1)
		off, on := []*peer{c.handset, c.server}[side], []*peer{c.server, c.handset}[side]
		off.change(t, func(lines []Line) { lines[speechLine].Kind, lines[floorLine].Kind = Off, Off })
		must(t, c.Connect(usualPairs()))
		r.sendDropped(off.rtp, nil, "no_call")
		r.sendDropped(on.rtp, speech(serverType, serverSSRC, 2), "no_route")
		r.sendDropped(on.rtcp, request, "no_route")

		off.change(t, func([]Line) {})
		c.say(serverSSRC, 3)
		c.handset.rtp.expect(heardAs(serverSSRC, 3, 2, true))
		c.requestFloor()
		equal(t, "flows worth storing", len(c.State().Flows), 2)
	}
}

func TestLinesCanBePairedAnew(t *testing.T) {
	r := onLoopback(t)
	open := func(side Side) (first, second *peer) {
		first, second = r.newPeer(side), r.newPeer(side)
		r.attach(first, LegConfig{Side: side, Lines: slices.Concat(first.lines(), second.lines())})
		second.use(first.leg, 2, 3)
		return first, second
	}
	handset, camera := open(Access)
	server, screen := open(Core)
	pair := func(access, core int) Pair {
		return Pair{Access: access, Core: core, ToCore: mapping(0, maxPayloadType), ToAccess: mapping(0, 0), Ungated: access == 2}
	}
	c := r.connect(handset, server, []Pair{pair(0, 0), pair(2, 2)})
	crossed := []Pair{pair(0, 2), pair(2, 0)}
	must(t, c.Connect(crossed))
	crossed[0].ToCore.Payloads[0].Out = 9 // the caller's own again
	handset.rtp.send(speech(0, handsetSSRC, 1))
	screen.rtp.expect(speech(maxPayloadType, handsetSSRC, 1))

	c.SetGate(Closed)
	server.rtp.send(speech(0, serverSSRC, 1))
	camera.rtp.expect(speech(0, serverSSRC, 1))
	all, spoken := c.Counters(), c.Speech()
	equal(t, "packets, and of those speech", [4]uint64{all.ToCore.Packets, all.ToAccess.Packets, spoken.ToCore.Packets, spoken.ToAccess.Packets}, [4]uint64{1, 1, 1, 0})

	must(t, c.Connect(nil))
	r.sendDropped(handset.rtp, speech(0, handsetSSRC, 2), "no_route")
	equal(t, "packets of pairs that are gone", c.Counters().ToCore.Packets, 1)
}

func TestAPausedDirectionStopsAlone(t *testing.T) {
	r := onLoopback(t)
	pairs := usualPairs()
	pairs[0].ToCore.Paused = true
	c := r.connect(r.peer(Access), r.peer(Core), pairs)
	r.sendDropped(c.handset.rtp, speech(handsetType, handsetSSRC, 1), "paused")
	c.hear(c.handset.rtp, 1)
	pairs[0].ToCore.Payloads[0].Repack = AMRWBToBandwidthEfficient + 1
	equal(t, "an unknown repacking is refused", c.Connect(pairs) != nil, true)
}

func TestWhatIsHeldIsCountedWhenTheCallEnds(t *testing.T) {
	r := onLoopback(t)
	handset, server := r.peer(Access), r.peer(Core)
	c := call{r.Join(handset.leg, server.leg), handset, server}
	c.say(serverSSRC, 1, 2)
	c.awaitHeld(t, 2)
	c.Close()
	c.Close()
	r.awaitDrops("no_call", 2)

	c = r.call()
	c.SetGate(Watch)
	c.say(serverSSRC, 1)
	c.awaitHeld(t, 1)
	c.Close()
	r.awaitDrops("gate", 1)
}

func TestTheNewestOfALongEarlyBurstAreDelivered(t *testing.T) {
	r := onLoopback(t)
	handset, server := r.peer(Access), r.peer(Core)
	c := call{r.Join(handset.leg, server.leg), handset, server}
	for sequence := range uint16(heldPerSender + 1) {
		c.say(serverSSRC, sequence)
	}
	r.awaitDrops("hold_limit", 1)
	c.refreshHeld()
	must(t, c.Connect(usualPairs()))
	for sequence := range uint16(heldPerSender) {
		handset.rtp.expect(speech(handsetType, serverSSRC, sequence+1))
	}
	equal(t, "still held", c.held(), 0)
}

// refreshHeld keeps what is held from expiring on a slow machine.
func (b *Bridge) refreshHeld() {
	b.mu.Lock()
	defer b.mu.Unlock()
	for i := range b.early {
		b.early[i].at = now() + instant(time.Hour)
	}
}

func TestHoldingIsBoundedInAllAndInTime(t *testing.T) {
	var discarded []uint16
	discard := func(p *packet) { discarded = append(discarded, p.sequence) }
	var held heldPackets
	lines := []*line{{}, {}}
	for i := range uint16(heldPerBridge) { // a line's two ports are two senders
		held.add(&packet{line: lines[i%2], role: role(i / 2 % 2), sequence: i}, false, discard)
	}
	equal(t, "discarded while there is room", len(discarded), 0)
	held.add(&packet{sequence: 1000, at: instant(holdFor)}, false, discard)
	equal(t, "a newcomer pushes out the oldest", slices.Equal(discarded, []uint16{0}), true)
	held.add(&packet{sequence: 1001, at: instant(holdFor) + 1}, false, discard)
	equal(t, "held after the time is up", len(held), 2)

	held = heldPackets{{packet: packet{at: now() - instant(holdFor) - 1}}}
	equal(t, "stale packets taken", len(held.take(discard)), 0)
}

func TestEarlyPacketsAreCheckedOnceTheirSenderIsKnown(t *testing.T) {
	r := onLoopback(t)
	handset, server := r.peer(Access), r.newPeer(Core)
	r.attach(server, LegConfig{Side: Core, Lines: []Line{{Kind: RTP}, server.lines()[floorLine]}})
	c := call{r.Join(handset.leg, server.leg), handset, server}
	c.say(serverSSRC, 1)
	c.awaitHeld(t, 1)
	for range 2 { // a line that is described waits for no other
		server.floor.send(idle)
		next(t, server.floorEvents)
	}
	handset.rtp.send(speech(handsetType, handsetSSRC, 1))
	c.awaitHeld(t, 4)

	// The server turns out to be behind NAT, and its early packet shows the way there.
	must(t, server.leg.Update(hiddenLines(4000), server.rtp.addr().Addr()))
	c.refreshHeld()
	must(t, c.Connect(usualPairs()))
	server.rtp.expect(speech(serverType, handsetSSRC, 1))
	handset.floor.expect(idle, idle)
	c.server.floor.send(request)
	equal(t, "the next event", next(t, server.floorEvents), FloorEvent{Core, floorLine, tbcp.Request{}})
}

func TestOnlySpeechSetsOffAWatch(t *testing.T) {
	r := onLoopback(t)
	c := r.call()
	c.SetGate(Watch)
	r.sendDropped(c.server.rtp, rtpPacket(serverType, serverSSRC, 1, nil), "gate")
	r.sendDropped(c.server.rtp, speech(20, 7, 1), "payload_type")
	equal(t, "the last speech", c.Counters().ToAccess.LastSeen, time.Time{})

	c.say(serverSSRC, 2)
	next(t, c.server.speech)
	equal(t, "held speech counts as seen", c.Counters().ToAccess.LastSeen.IsZero(), false)
	c.SetGate(Watch)
	c.server.rtp.send(rtpPacket(serverType, serverSSRC, 3, nil)) // keeps its place in the burst
	c.awaitHeld(t, 2)
	c.server.floor.send(idle)
	next(t, c.server.floorEvents)
	equal(t, "further notices", len(c.server.speech), 0)
	equal(t, "names", Open.String()+Closed.String()+Watch.String(), "openclosedwatch")
}

func TestAWatchThatNobodyAnswersLeavesNoGap(t *testing.T) {
	r := onLoopback(t)
	c := r.call()
	c.SetGate(Watch)
	for sequence := range uint16(heldPerSender + 1) {
		c.say(serverSSRC, sequence)
	}
	r.awaitDrops("gate", 1)
	c.SetGate(Closed)
	c.SetGate(Open)
	c.say(serverSSRC, heldPerSender+1)
	c.handset.rtp.expect(heardAs(serverSSRC, heldPerSender+1, 0, true))
}

func TestAStoredBridgeComesBackAsItWas(t *testing.T) {
	r := onLoopback(t)
	flow := FlowState{From: Core, Tally: Tally{Packets: 3, Bytes: 30}, Talkers: []TalkerState{{SSRC: 1, Octets: 5}}}
	for ssrc := range uint32(2 * len(bpf.State{}.Talkers)) {
		flow.Talkers = append(flow.Talkers, TalkerState{SSRC: 2 + ssrc, Packets: 1 + ssrc})
	}
	want := BridgeState{ID: 5, Gate: Watch, Flows: []FlowState{flow, {In: maxLines - 1}}, Retired: [2]Tally{{Packets: 1}, {Packets: 2}}}
	damaged := want
	damaged.Flows = append(slices.Clone(want.Flows), flow, FlowState{From: 2}, FlowState{In: -1}, FlowState{Out: maxLines})
	handset, server := r.peer(Access), r.peer(Core)
	c := call{r.Rejoin(handset.leg, server.leg, damaged), handset, server}
	if diff := cmp.Diff(want, c.State()); diff != "" {
		t.Error(diff)
	}
	must(t, c.Connect(usualPairs()))
	c.SetGate(Open)
	c.say(2, 9)
	handset.rtp.expect(heardAs(2, 9, 8, false))
	equal(t, "packets", c.Counters().ToAccess.Packets, 6)

	server.leg.Close()
	equal(t, "flows of a bridge that is born closed", len(r.Rejoin(handset.leg, server.leg, want).State().Flows), 0)
}

func TestAStoredTimeIsNeitherNeverNorYetToCome(t *testing.T) {
	equal(t, "never", fromUnixMilli(instant(0).unixMilli()), 0)
	equal(t, "before this machine started", fromUnixMilli(1), 1)
	equal(t, "next year", fromUnixMilli(time.Now().AddDate(1, 0, 0).UnixMilli()) <= now(), true)
	stored := originTime.UnixMilli() - 1
	equal(t, "stored again", fromUnixMilli(stored).unixMilli(), stored)
}

func TestRepackingDropsPaddingAndWhatItCannotRead(t *testing.T) {
	r := onLoopback(t)
	pairs := usualPairs()
	pairs[0].ToCore.Payloads[0].Repack = AMRToOctetAligned
	c := r.connect(r.peer(Access), r.peer(Core), pairs)
	resume := r.stall() // so that they leave in one batch
	for sequence := range uint16(3) {
		padded := rtpPacket(handsetType, handsetSSRC, sequence, append(amrPayload(false, amrFrame{frameType: 15}), 0, 2))
		padded[0] |= rtpPaddingBit
		c.handset.rtp.send(padded)
	}
	resume()
	for sequence := range uint16(3) {
		c.server.rtp.expect(rtpPacket(serverType, handsetSSRC, sequence, amrPayload(true, amrFrame{frameType: 15})))
	}
	r.sendDropped(c.handset.rtp, rtpPacket(handsetType, handsetSSRC, 1, make([]byte, 99)), "malformed")
	equal(t, "packets that the kernel had no flow for", r.Stats().Punts["no_flow"], 0)
}

func TestPacketsThatCannotBeSentAreCounted(t *testing.T) {
	r := onLoopback(t)
	w := newWorker(r.Relay)
	broken := target{socket: &socket{fd: -1}}
	for range 3 {
		w.out.add(broken, idle)
	}
	w.flush()
	r.awaitDrops("send_failed", 3)
}

func TestTheKernelsFiguresWinUnlessTheStoreIsAhead(t *testing.T) {
	earlier, later := originTime.UnixMilli()-2, originTime.UnixMilli()-1
	figures := func(packets uint32, seen int64, talker uint32) FlowState {
		return FlowState{Tally: Tally{uint64(packets), 10 * uint64(packets), seen}, Talkers: []TalkerState{{1, talker, 0}}}
	}
	for name, c := range map[string]struct{ kernel, stored, want FlowState }{
		"the store is behind":         {figures(5, later, 2), figures(4, earlier, 1), figures(5, later, 2)},
		"only the gate dropped since": {figures(5, later, 2), figures(5, earlier, 1), figures(5, later, 2)},
		"the store is ahead":          {figures(4, earlier, 1), figures(5, later, 2), figures(5, later, 2)},
		"the kernel knows nothing":    {FlowState{}, figures(0, later, 2), figures(0, later, 2)},
	} {
		f := &flow{state: &bpf.State{}}
		f.talkers.state = f.state
		f.restore(c.kernel)
		if f.restore(c.stored); !cmp.Equal(f.save(), c.want) {
			t.Errorf("%s: got %+v", name, f.save())
		}
	}

	f := &flow{state: &bpf.State{}}
	f.talkers.state = f.state
	for ssrc := range uint32(len(f.state.Talkers)) {
		f.talkers.get(1 + ssrc)
	}
	f.restore(figures(5, later, 2))
	equal(t, "a talker in a full table", cmp.Equal(f.save(), figures(5, later, 2)), true)
}

// A later version finds the kernel's flows by these numbers.
func TestTheNumberOfAFlow(t *testing.T) {
	equal(t, "id", (&flow{bridge: &Bridge{id: 5}, in: 2, out: 3, side: Core}).id(), 41223)
}

func TestWatchedPacketsOfAPairThatIsGoneAreCounted(t *testing.T) {
	r := onLoopback(t)
	c := r.call()
	c.SetGate(Watch)
	c.say(serverSSRC, 1)
	c.awaitHeld(t, 1)
	must(t, c.Connect(nil))
	c.mu.Lock()
	c.watched[0].at -= instant(2 * holdFor)
	c.mu.Unlock()
	c.SetGate(Open)
	r.awaitDrops("gate", 1)
}
