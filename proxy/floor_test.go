package proxy

import (
	"net/netip"
	"slices"
	"testing"

	"github.com/pion/rtcp"

	"github.com/pocedge/pocedge/tbcp"
)

var (
	request = floorMessage(handsetSSRC, tbcp.Request{})
	idle    = floorMessage(serverSSRC, tbcp.Idle{})
)

func TestUnknownFloorMessagesAreRelayedByteForByte(t *testing.T) {
	c := onLoopback(t).call()
	for _, app := range []*rtcp.ApplicationDefined{
		{SubType: 29, Name: "PoC1", Data: []byte{1, 2, 3, 4}},
		{SubType: uint8(tbcp.TypeGranted), Name: "PoC1", Data: []byte{101, 2, 0, 30, 104, 2, 0, 5}},
		{SubType: uint8(tbcp.TypeConnect), Name: "MCPT"},
	} {
		c.server.floor.send(compound(app))
		c.handset.floor.expect(compound(app))
	}
	c.server.floor.send(append(slices.Clone(idle), 0, 0))
	c.handset.floor.expect(idle)
}

func TestConnectDisconnectAndTheirAcksEndAtTheEdge(t *testing.T) {
	r := onLoopback(t)
	c := r.call()
	busy, left, taken := tbcp.Ack{Of: tbcp.TypeConnect, Reason: tbcp.AckBusy}, tbcp.Ack{Of: tbcp.TypeDisconnect}, tbcp.Ack{Of: tbcp.TypeTakenAckWanted}
	c.handset.floor.send(floorMessage(handsetSSRC, busy), slices.Concat(floorMessage(handsetSSRC, left), floorMessage(handsetSSRC, taken)))
	c.server.floor.expect(floorMessage(handsetSSRC, taken))
	for _, want := range []tbcp.Ack{busy, left, taken} {
		equal(t, "event", next(t, c.handset.floorEvents), FloorEvent{Access, floorLine, want})
	}

	c.server.floor.send(floorMessage(serverSSRC, tbcp.Connect{}), idle)
	c.server.rtcp.send(slices.Concat(receiverReport(serverSSRC), floorMessage(serverSSRC, tbcp.Disconnect{})))
	c.handset.floor.expect(idle)
	c.handset.rtcp.expect(receiverReport(serverSSRC))
	r.awaitDrops("edge_owned", 2)

	c.Close()
	c.handset.floor.send(floorMessage(handsetSSRC, left))
	equal(t, "event in no call", next(t, c.handset.floorEvents), FloorEvent{Access, floorLine, left})
}

func TestFloorMessagesOnTheRTCPPortGoToTheFloorLine(t *testing.T) {
	c := onLoopback(t).call()
	report, name := receiverReport(handsetSSRC), compound(rtcp.NewCNAMESourceDescription(handsetSSRC, "sip:ann@poc.example"))
	c.handset.rtcp.send(slices.Concat(report, request, name))
	c.server.floor.expect(request)
	c.server.rtcp.expect(slices.Concat(report, name))
	equal(t, "event", next(t, c.handset.floorEvents), FloorEvent{Access, floorLine, tbcp.Request{}})

	// Sent there from the floor's own socket, a message does not draw the reports after it.
	c.handset.rtcp.beside(c.handset.floor.UDPConn).send(request)
	c.server.floor.expect(request)
	c.server.rtcp.send(receiverReport(serverSSRC))
	c.handset.rtcp.expect(receiverReport(serverSSRC))
}

func TestPeerWithOnePortForFloorAndRTCP(t *testing.T) {
	r := onLoopback(t)
	handset, lines := r.newPeer(Access), hiddenLines(4000)
	lines[floorLine].Peer = netip.AddrPortFrom(lines[floorLine].Peer.Addr(), 4001)
	r.attach(handset, LegConfig{Side: Access, Lines: lines, Signalled: handset.rtp.addr().Addr()})
	c := r.connect(handset, r.peer(Core), usualPairs())

	// Its NAT is open only toward the edge's RTCP port at first.
	handset.rtcp.send(request)
	c.server.floor.expect(request)
	r.settle()
	c.server.floor.send(idle)
	handset.rtcp.expect(idle)

	asFloor := handset.floor.beside(handset.rtcp.UDPConn)
	asFloor.send(request)
	c.server.floor.expect(request)
	r.settle()
	c.server.floor.send(idle)
	asFloor.expect(idle)
}

func TestSpeechAndVideoHaveAFloorEach(t *testing.T) {
	r := onLoopback(t)
	handset, camera, server, screen := r.newPeer(Access), r.newPeer(Access), r.newPeer(Core), r.newPeer(Core)
	r.attach(handset, LegConfig{Side: Access, Lines: slices.Concat(handset.lines(), camera.lines())})
	camera.use(handset.leg, 2, 3)
	r.attach(screen, LegConfig{Side: Core, Lines: slices.Concat(screen.lines(), server.lines())})
	server.use(screen.leg, 2, 3)
	c := r.connect(handset, server, []Pair{
		{Access: 0, Core: 2, ToCore: mapping(handsetType, serverType)}, {Access: 1, Core: 3},
		{Access: 2, Core: 0, ToCore: mapping(34, 99), Video: true}, {Access: 3, Core: 1},
	})

	c.talk(handset.rtp, 1)
	camera.rtp.send(speech(34, 5, 1))
	screen.rtp.expect(speech(99, 5, 1))
	for _, way := range []struct {
		from, to *port
		line     int
	}{{handset.floor, server.floor, 1}, {camera.floor, screen.floor, 3}, {camera.rtcp, screen.floor, 3}, {handset.rtcp, server.floor, 1}} {
		way.from.send(request)
		way.to.expect(request)
		equal(t, "line", next(t, handset.floorEvents).Line, way.line)
	}
}

func TestFloorMessagesDoNotQueueBehindMedia(t *testing.T) {
	r := onLoopback(t)
	c := r.call()
	for _, p := range r.media {
		p.mu.Lock()
		defer p.mu.Unlock()
	}
	c.handset.rtp.send(speech(handsetType, handsetSSRC, 1))
	c.handset.floor.send(request)
	c.server.floor.expect(request)
}

func TestAnRTCPPortBelongsToTheFloorOfItsPeerPortOrItsRank(t *testing.T) {
	r := onLoopback(t)
	line := func(kind Kind, port uint16) Line { return Line{Kind: kind, Peer: hiddenLines(port)[0].Peer} }
	for name, c := range map[string]struct {
		lines      []Line
		from, want int
	}{
		"rank":         {[]Line{line(Floor, 10), line(RTP, 20), line(RTP, 30), line(Floor, 40), line(Floor, 50)}, 2, 3},
		"floors first": {[]Line{line(Floor, 10), line(Floor, 20), line(RTP, 30), line(RTP, 40)}, 3, 1},
		"too few":      {[]Line{line(RTP, 10), line(RTP, 20), line(RTP, 30), line(Floor, 40), line(Floor, 50)}, 2, 3},
		"peer port":    {[]Line{line(RTP, 10), line(Floor, 20), line(Floor, 11)}, 0, 2},
		"its own":      {[]Line{line(Floor, 10), line(Floor, 20)}, 1, 1},
		"only TBCP's":  {[]Line{line(RTP, 10), line(Datagram, 11), line(Floor, 20)}, 0, 2},
	} {
		leg := r.open(LegConfig{Lines: c.lines})
		equal(t, name, int(leg.floorOf(leg.lines[c.from]).index), c.want)
	}
}

func TestFloorMessagesWithNoFloorLineGoNowhere(t *testing.T) {
	r := onLoopback(t)
	c := r.callOfKinds(RTP, Off)
	r.sendDropped(c.server.rtcp, idle, "no_route")
	r.sendDropped(c.server.rtcp, floorMessage(serverSSRC, tbcp.Connect{}), "edge_owned")
	c.server.rtcp.send(receiverReport(serverSSRC))
	c.handset.rtcp.expect(receiverReport(serverSSRC))
	equal(t, "events", len(c.server.floorEvents), 0)
}

func TestOnlyAServersConnectThatSomebodyHearsIsAcknowledged(t *testing.T) {
	r := onLoopback(t)
	c, connect := r.call(), floorMessage(serverSSRC, tbcp.Connect{})
	c.server.floor.send(connect)
	c.server.floor.expect(floorMessage(ackSSRC, tbcp.Ack{Of: tbcp.TypeConnect}))
	r.sendDropped(c.handset.floor, connect, "edge_owned")
	c.handset.floor.expectNothing()
	equal(t, "packets with no way", r.Stats().Drops["no_route"], 0)

	unobserved := r.newPeer(Core)
	unobserved.use(r.open(LegConfig{Side: Core, Lines: unobserved.lines()}), speechLine, floorLine)
	r.sendDropped(unobserved.floor, connect, "edge_owned")
	unobserved.floor.expectNothing()

	busy := &peer{speech: make(chan struct{})}
	r.fillEvents(busy)
	r.sendDropped(c.server.floor, connect, "observer_busy")
	c.server.floor.expectNothing()
	<-busy.speech
}

func TestOnlyFloorMessagesCountAgainstTheFloorRate(t *testing.T) {
	r := onLoopback(t)
	r.SetLimits(Limits{FloorPerSecond: 1})
	c, app := r.call(), compound(&rtcp.ApplicationDefined{Name: "QUAL"})
	for range 3 {
		c.handset.rtcp.send(app)
		c.server.rtcp.expect(app)
		c.handset.floor.send(receiverReport(handsetSSRC))
		c.server.floor.expect(receiverReport(handsetSSRC))
	}
}

func TestAFloorMessageAloneOnTheRTCPPortLeavesNoEmptyReport(t *testing.T) {
	c := onLoopback(t).call()
	c.handset.rtcp.send(request, receiverReport(handsetSSRC))
	c.server.rtcp.expect(receiverReport(handsetSSRC))
}

func TestAFloorWithAPortOfItsOwnDoesNotFollowRTCP(t *testing.T) {
	r := onLoopback(t)
	handset := r.peer(Access)
	r.sendDropped(handset.rtcp.beside(r.listen(Access)), nil, "keepalive")
	must(t, handset.leg.SendFloor(floorLine, idle))
	handset.floor.expect(idle)

	// Nor does one that shares the port, where there is no NAT.
	handset = r.peer(Access)
	handset.change(t, func(lines []Line) { lines[floorLine].Peer = handset.rtcp.addr() })
	must(t, handset.leg.SendFloor(floorLine, idle))
	handset.floor.beside(handset.rtcp.UDPConn).expect(idle)
}

func TestAFloorMessageWithAWrongLengthOrPaddingIsStillRead(t *testing.T) {
	want := tbcp.Ack{Of: tbcp.TypeConnect, Reason: tbcp.AckBusy}
	for name, spoil := range map[string]func([]byte){"length": func(m []byte) { m[3] += 9 }, "padding": func(m []byte) { m[0] |= rtpPaddingBit }} {
		message := floorMessage(handsetSSRC, want)
		spoil(message)
		equal[tbcp.Message](t, name, readFloor(tbcp.TypeAck, message), want)
	}
}

func TestFloorMessagesThatOvertakeTheAnswerAreHeardInOrder(t *testing.T) {
	r := onLoopback(t)
	handset, server := r.peer(Access), r.attach(r.newPeer(Core), LegConfig{Side: Core, Lines: []Line{{Kind: RTP}, {Kind: Floor}}})
	c := call{r.Join(handset.leg, server.leg), handset, server}
	server.floor.send(idle)
	c.awaitHeld(t, 1)
	server.change(t, func([]Line) {})
	server.floor.send(request)
	c.awaitHeld(t, 2)
	c.refreshHeld()
	must(t, c.Connect(usualPairs()))
	for _, want := range []tbcp.Message{tbcp.Idle{}, tbcp.Request{}} {
		equal(t, "event", next(t, server.floorEvents).Message, want)
	}
}
