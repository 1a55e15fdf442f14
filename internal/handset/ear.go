package handset

import (
	"bytes"
	"slices"
	"time"

	"github.com/pion/rtp"

	"github.com/pocedge/pocedge/internal/audio"
	"github.com/pocedge/pocedge/internal/handset/client"
	"github.com/pocedge/pocedge/sip"
	"github.com/pocedge/pocedge/tbcp"
)

const (
	// pause is the silence that ends a burst. Idle cannot, since it travels apart
	// from the speech and may overtake its end.
	pause = 400 * time.Millisecond
	// maxPackets cuts an endless burst into pieces, of a minute each at the usual packet time.
	maxPackets = 3000
)

// ear is the receiving half of a session's speech.
type ear struct {
	burst  Burst
	talker tbcp.Taken // of burst
	quiet  *sip.Timer

	announced tbcp.Taken // the latest
	// resume is the last packet of the burst before, until Taken announces a new
	// one. It lets an outage count as loss even when it is longer than pause.
	resume *Packet
}

func (s *Session) receiveSpeech(datagram []byte) {
	var packet rtp.Packet
	if packet.Unmarshal(datagram) != nil || packet.Version != 2 || len(packet.Payload) == 0 {
		return
	}
	codecs := slices.Concat(s.agreed.codecs, g711)
	i := slices.IndexFunc(codecs, func(c sip.Codec) bool { return c.PayloadType == packet.PayloadType })
	if i < 0 {
		return
	}
	effects := s.machine.Media(s.now())
	s.apply(effects)
	if slices.Contains(effects, client.Effect{Action: client.Play}) {
		s.hear(packet.SSRC, Packet{packet.SequenceNumber, packet.Timestamp, audio.Law(codecs[i].Name), bytes.Clone(packet.Payload)})
	}
}

func (s *Session) hear(ssrc uint32, p Packet) {
	e := &s.ear
	if ssrc != e.burst.SSRC {
		s.finishBurst()
		e.resume = nil
	} else if len(e.burst.Packets) == maxPackets {
		s.finishBurst()
	}
	e.burst.SSRC = ssrc
	e.burst.add(p)
	if e.announced.SSRC == ssrc || e.announced.SSRC == tbcp.UnknownSSRC && e.talker == (tbcp.Taken{}) {
		e.talker = e.announced
	}
	s.after(&e.quiet, pause, s.finishBurst)
}

func (s *Session) announce(talker tbcp.Taken) { s.ear.announced, s.ear.resume = talker, nil }

func (s *Session) finishBurst() {
	e := &s.ear
	e.quiet.Stop()
	if len(e.burst.Packets) == 0 {
		return
	}
	for _, p := range e.burst.Packets {
		if e.resume != nil {
			e.burst.Lost += missing(e.resume.Sequence, p.Sequence)
		}
		e.resume = &p
	}
	if e.announced != e.talker { // somebody else has been announced since
		e.resume = nil
	}
	s.emit(Event{Kind: Heard, Talker: e.talker, Burst: e.burst})
	e.burst, e.talker = Burst{SSRC: e.burst.SSRC}, tbcp.Taken{}
}
