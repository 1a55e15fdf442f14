package proxy

// translate relays one RTP packet. It is the reference for translate in bpf/forward.c.
func (w *worker) translate(f *flow, p *packet) {
	payload, listed := f.payload(p.payloadType)
	if !listed {
		w.relay.counts.drop(dropPayloadType)
		return
	}
	f.state.Seen.Store(int64(p.at))
	f.state.SSRC.Store(p.ssrc)
	if f.Paused || f.main.socket == nil {
		w.relay.counts.drop(dropPaused)
		return
	}

	p.data[1] = p.data[1]&rtpMarkerBit | payload.Out
	f.state.Packets.Add(1)
	f.state.Bytes.Add(uint64(len(p.data)))
	if w.relay.kernel != nil && f.tapped == nil {
		w.relay.counts.noFlow.Add(1)
	}
	w.out.add(f.main, p.data)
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
