package handset

import (
	"bytes"
	"slices"
	"time"

	"github.com/pion/rtp"

	"github.com/pocedge/pocedge/internal/lab/audio"
	"github.com/pocedge/pocedge/internal/lab/handset/client"
	"github.com/pocedge/pocedge/sip"
	"github.com/pocedge/pocedge/tbcp"
)

const (
	// pause is the silence that ends a burst. Idle alone cannot, since it travels
	// apart from the speech and may overtake its end.
	pause = 400 * time.Millisecond
	// maxPackets cuts an endless burst into pieces, of a minute each at the usual packet time.
	maxPackets = 3000
)

// receiver is the receiving half of a session's speech.
type receiver struct {
	burst  Burst
	talker tbcp.Taken // of burst
	quiet  *sip.Timer

	floor     Kind       // the latest of Granted, Taken and Idle
	announced tbcp.Taken // the latest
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
	in := &s.receiver
	if ssrc != in.burst.SSRC || len(in.burst.Packets) == maxPackets {
		s.finishBurst()
	}
	in.burst.SSRC = ssrc
	in.burst.add(p)
	if in.announced.SSRC == ssrc || in.announced.SSRC == tbcp.UnknownSSRC && in.talker == (tbcp.Taken{}) {
		in.talker = in.announced
	}
	s.after(&in.quiet, pause, s.paused)
}

// paused ends the burst, unless its talker still has the floor and nothing else is being heard.
func (s *Session) paused() {
	in := &s.receiver
	interrupted := slices.ContainsFunc(s.handset.sessions, func(other *Session) bool {
		return other != s && len(other.receiver.burst.Packets) > 0
	})
	if in.floor == Taken && in.announced == in.talker && !interrupted {
		s.after(&in.quiet, pause, s.paused)
	} else {
		s.finishBurst()
	}
}

func (s *Session) finishBurst() {
	in := &s.receiver
	in.quiet.Stop()
	if len(in.burst.Packets) > 0 {
		s.emit(Event{Kind: Heard, Talker: in.talker, Burst: in.burst})
		in.burst, in.talker = Burst{}, tbcp.Taken{}
	}
}
