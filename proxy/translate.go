package proxy

import (
	"encoding/binary"

	"github.com/pocedge/pocedge/bpf"
)

// translate relays one RTP packet. It is the reference for translate in bpf/forward.c.
func (w *worker) translate(f *flow, p *packet) {
	_, listed := f.payload(p.payloadType)
	switch gate, speech := f.gate(), listed && p.hasSpeech(); {
	case gate == bpf.GateWatch && (speech || len(f.bridge.watched) > 0):
		f.holdWatched(p, speech)
	case !listed:
		f.leaveOut(p, dropPayloadType)
	case gate == bpf.GatePaused:
		f.leaveOut(p, dropPaused)
	case gate != bpf.GateOpen:
		f.leaveOut(p, dropGate)
	case w.relay.withinPacketRate(&f.state.Booked, p): // to the listener, what is over it is loss
		w.pass(f, p)
	}
}

func (f *flow) leaveOut(p *packet, reason dropReason) {
	f.bridge.relay.counts.drop(reason)
	_, listed := f.payload(p.payloadType)
	// A packet that does not continue the stream is a keep-alive, and takes up no number of it.
	if !listed && !f.continuedBy(p) {
		return
	}
	newest := f.advance(p)
	if listed {
		f.noteSpeech(p)
	}
	if f.kind != SecureRTP { // whose sequence numbers are authenticated
		countLeftOut(f.talkers.get(p.ssrc), p, newest)
	}
}

func (w *worker) pass(f *flow, p *packet) {
	f.advance(p)
	f.noteSpeech(p)
	payload, _ := f.payload(p.payloadType)
	data := p.data
	if !payload.Modes.enforce(data[p.payloadStart:p.payloadEnd]) {
		w.relay.counts.drop(dropMode) // to the listener this is loss
		return
	}
	data[1] = data[1]&rtpMarkerBit | payload.Out
	if talker := f.talkers.find(p.ssrc); talker != nil {
		sequence, resumes, ok := renumber(talker, p.sequence)
		if !ok {
			w.relay.counts.drop(dropLate)
			return
		}
		binary.BigEndian.PutUint16(data[2:], sequence)
		if resumes && !f.video {
			data[1] |= rtpMarkerBit
		}
	}
	if payload.Repack != NoRepack {
		if data = w.repack(f, p, payload.Repack); data == nil {
			w.relay.counts.drop(dropMalformed) // the gap stays: to the listener this is loss
			return
		}
	}

	f.state.Packets.Add(1)
	f.state.Bytes.Add(uint64(len(data)))
	if w.relay.kernel != nil && f.tapped == nil {
		w.relay.counts.noFlow.Add(1)
	}
	w.send(f.bridge, f.main, data)
}

// repack returns the packet with its payload converted and no padding, or nil.
func (w *worker) repack(f *flow, p *packet, how Repack) []byte {
	w.out.flush() // the last repacked packet may still be waiting in the buffer
	var ok bool
	w.repacked, ok = how.convert(append(w.repacked[:0], p.data[:p.payloadStart]...), p.data[p.payloadStart:p.payloadEnd])
	if !ok {
		return nil
	}
	w.repacked[0] &^= rtpPaddingBit
	f.talkers.get(p.ssrc).Octets += uint32(p.payloadEnd - len(w.repacked))
	return w.repacked
}

func (f *flow) noteSpeech(p *packet) {
	if p.hasSpeech() {
		f.state.Seen.Store(max(int64(p.at), f.state.Seen.Load()))
	}
}

func (f *flow) payload(in uint8) (Payload, bool) {
	if f.kind == SecureRTP {
		return Payload{In: in, Out: in}, true
	}
	for _, p := range f.Payloads {
		if p.In == in {
			return p, true
		}
	}
	return Payload{}, false
}
