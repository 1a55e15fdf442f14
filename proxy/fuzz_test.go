package proxy

import (
	"bytes"
	"encoding/json"
	"net/netip"
	"slices"
	"testing"

	"github.com/pion/rtcp"

	"github.com/pocedge/pocedge/bpf"
	"github.com/pocedge/pocedge/tbcp"
)

func datagramSeeds() [][]byte {
	block := []rtcp.ReceptionReport{{SSRC: serverSSRC, FractionLost: 9, TotalLost: 3}}
	return [][]byte{
		nil, speech(handsetType, handsetSSRC, 1),
		append([]byte{0xb1}, rtpPacket(handsetType, 1, 1, []byte{1, 2, 3, 4, 0xbe, 0xde, 0, 0, 9, 1})[1:]...),
		append([]byte{0, 1, 0, 0}, make([]byte, 16)...),
		compound(&rtcp.SenderReport{SSRC: handsetSSRC, Reports: block}, &rtcp.TransportLayerNack{MediaSSRC: serverSSRC, Nacks: []rtcp.NackPair{{PacketID: 1}}}),
		slices.Concat(compound(&rtcp.ReceiverReport{Reports: block}), floorMessage(1, tbcp.Ack{Of: tbcp.TypeConnect}), floorMessage(1, tbcp.Request{})),
		slices.Concat(floorMessage(1, tbcp.Request{}), []byte("\xa1\xcc\x00\x09\x00\x00\x00\x01PoC1\x68\x09")), // a wrong length and padding
		floorMessage(1, tbcp.Disconnect{}),
	}
}

func FuzzClassify(f *testing.F) {
	for _, data := range datagramSeeds() {
		f.Add(data, uint8(RTP), false, false)
	}
	f.Fuzz(func(t *testing.T, data []byte, kind uint8, mux, onRTCPPort bool) {
		p := packet{data: slices.Clone(data)}
		if onRTCPPort {
			p.role = rtcpPort
		}
		p.classify(Kind(kind)%(Datagram+1), mux)
		if !bytes.HasPrefix(data, p.data) {
			t.Errorf("it became %x", p.data)
		}
		if p.class == media && (p.payloadStart < rtpHeaderSize || p.payloadStart > p.payloadEnd || p.payloadEnd > len(data)) {
			t.Errorf("the payload is at %d:%d", p.payloadStart, p.payloadEnd)
		}
	})
}

// A datagram takes the whole way through the relay, floor screening and report correction included, short of a socket.
func FuzzRelay(f *testing.F) {
	for i, data := range datagramSeeds() {
		f.Add(data, uint8(i))
	}
	f.Fuzz(func(t *testing.T, data []byte, port uint8) {
		r := &Relay{}
		b := &Bridge{relay: r, phase: connected}
		for _, name := range []Side{Access, Core} {
			leg := &Leg{pool: &pool{allocator: &r.allocator, side: &side{relay: r, name: name}}}
			leg.lines = []*line{{leg: leg, kind: RTP}, {leg: leg, index: floorLine, kind: Floor}}
			b.legs[name] = leg
		}
		l := b.legs[Access].lines[port%2]
		toCore, toAccess := newFlow(b, Access, int(l.index), 0), newFlow(b, Core, 0, 0)
		toCore.configure(usualPairs()[0], toAccess)
		toCore.kind, toCore.from, b.flows = l.kind, l, []*flow{toCore}
		*toAccess.talkers.get(serverSSRC) = bpf.Talker{SSRC: serverSSRC, Packets: 5}

		p := packet{data: slices.Clone(data), line: l, role: role(port / 2 % 2 &^ l.index)}
		newWorker(r).check(b, &p)
		if !slices.ContainsFunc(dropNames[1:], func(reason string) bool { return r.Stats().Drops[reason] > 0 }) && len(p.data) > 0 {
			t.Error("a datagram with nowhere to go was not counted")
		}
	})
}

func FuzzAMR(f *testing.F) {
	f.Add(amrPayload(false, amrFrame{frameType: 15}), false)
	f.Add(append([]byte{0xf4, 0x40}, make([]byte, 5)...), true)
	f.Fuzz(func(t *testing.T, payload []byte, wide bool) {
		there, back := AMRToOctetAligned, AMRToBandwidthEfficient
		if wide {
			there, back = AMRWBToOctetAligned, AMRWBToBandwidthEfficient
		}
		for _, ways := range [][2]Repack{{there, back}, {back, there}} {
			first, ok := ways[0].convert(nil, payload)
			if !ok {
				continue
			}
			returned, ok := ways[1].convert(nil, first)
			if again, _ := ways[0].convert(nil, returned); !ok || len(returned) != len(payload) || !bytes.Equal(again, first) {
				t.Errorf("%x came back as %x", first, returned)
			}
		}
	})
}

func FuzzModes(f *testing.F) {
	for _, m := range comparedModes {
		f.Add(amrWith(m, noRequest, 2, noData, 2), m.Receiver, m.Sender, m.Ask, m.Wideband, m.OctetAligned, m.Interleaved)
	}
	f.Fuzz(func(t *testing.T, payload []byte, receiver, sender uint16, ask, wide, aligned, interleaved bool) {
		m, out := Modes{receiver, sender, ask, wide, aligned || interleaved, interleaved}, slices.Clone(payload)
		passes := m.enforce(out)
		if len(out) == 0 {
			return
		}
		if out[0]&0x0f != payload[0]&0x0f || !bytes.Equal(out[1:], payload[1:]) {
			t.Errorf("more than the mode request changed: %x", out)
		}
		asked := uint16(1) << (out[0] >> 4)
		if passes && m.common() != 0 && asked&m.common() == 0 && (ask || asked&m.speech() != 0) {
			t.Errorf("it requests mode %d", out[0]>>4)
		}
	})
}

// Any floor message is read as its own type, and a datagram is cut into parts that make it up.
func FuzzFloorParts(f *testing.F) {
	for _, data := range datagramSeeds() {
		f.Add(data)
	}
	f.Fuzz(func(t *testing.T, data []byte) {
		var joined []byte
		part, rest := cutPart(slices.Clone(data))
		for ; part != nil; part, rest = cutPart(rest) {
			if messageType, isFloor := tbcp.Peek(part); isFloor {
				equal(t, "type", readFloor(messageType, part).Type(), messageType)
			}
			joined = append(joined, part...)
		}
		if joined = append(joined, rest...); !bytes.Equal(joined, data) {
			t.Errorf("its parts are %x", joined)
		}
	})
}

// Nothing is sent here, so the addresses in a state lead nowhere.
func FuzzStoredState(f *testing.F) {
	f.Add([]byte(`{"Legs":[{"address":"127.9.9.1","lines":[{"kind":1,"port":10000,"ports":2,"main":{"declared":"127.0.0.2:4000"}},{"kind":3,"port":10003,"ports":1}]},` +
		`{"side":1,"address":"127.9.9.1","lines":[{"kind":1,"port":20000,"ports":2},{"kind":0,"port":20002,"ports":1}]}],` +
		`"Bridge":{"id":5,"gate":2,"flows":[{"from":1,"in":0,"out":0,"packets":2,"seen":1,"talkers":[{"ssrc":9,"packets":2}]}]}}`))
	config := loopbackConfig()
	r, err := New(config)
	must(f, err)
	f.Cleanup(func() { must(f, r.Close()) })
	f.Fuzz(func(t *testing.T, text []byte) {
		var s stored
		if json.Unmarshal(text, &s) != nil {
			return
		}
		var legs []*Leg
		for _, state := range s.Legs {
			state.Address = config.Access.Addresses[0]
			if leg, err := r.RestoreLeg(state, nil); err == nil {
				legs = append(legs, leg)
			}
		}
		if len(legs) == 2 {
			b := r.Rejoin(legs[0], legs[1], s.Bridge)
			_, _ = b.Connect(usualPairs()), b.State()
		}
		for _, leg := range legs {
			_ = leg.Update(hiddenLines(4000), netip.Addr{})
			leg.Close()
		}
		equal(t, "sockets left", r.Stats().Sockets, 0)
		r.closeAllIdle()
		equal(t, "free pairs", len(r.sides[Access].pools[0].free)+len(r.sides[Core].pools[0].free), 10000)
	})
}

func (r *Relay) closeAllIdle() {
	r.allocator.mu.Lock()
	defer r.allocator.mu.Unlock()
	for _, p := range r.allocator.pools {
		p.closeIdle(func(*portSet) bool { return true })
	}
}
