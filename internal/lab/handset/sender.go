package handset

import (
	"time"

	"github.com/pion/rtp"

	"github.com/pocedge/pocedge/internal/lab/audio"
	"github.com/pocedge/pocedge/sip"
	"github.com/pocedge/pocedge/tbcp"
)

const (
	packetTime    = 20 * time.Millisecond
	packetSamples = 160
)

// sender is the sending half of a session's speech.
type sender struct {
	speech         []int16 // still to be sent
	pressed        time.Time
	pressOnConnect bool

	burst *Burst    // while talking
	due   time.Time // of the next packet
	pace  *sip.Timer

	epoch             time.Time // when the RTP clock was zero
	sequence          uint16    // of the last packet
	packets, reported uint32
}

func (out *sender) clock(t time.Time) uint32 { return uint32(t.Sub(out.epoch) / audio.Duration(1)) }

// Press asks for the floor, sends speech once it is granted, and then gives it
// back. Granted or Denied follows, perhaps after Queued.
func (s *Session) Press(speech []int16) error {
	err := errSessionEnded
	s.handset.loop.Do(func() { err = s.press(speech) })
	return err
}

// Release stops talking, or withdraws the request.
func (s *Session) Release() {
	s.handset.loop.Do(func() {
		s.sender.pressOnConnect = false
		s.apply(s.machine.Release(s.now()))
	})
}

func (s *Session) press(speech []int16) error {
	var request tbcp.Request
	if priority := s.handset.config.Priority; priority > tbcp.PriorityNormal {
		request.Priority = priority
	}
	now := s.now()
	if s.agreed.timestamps {
		request.Time = tbcp.NewTimestamp(now)
	}
	effects, err := s.machine.Press(now, request)
	if len(effects) > 0 {
		s.sender.speech, s.sender.pressed = speech, now
	}
	s.apply(effects)
	return err
}

func (s *Session) startSpeech() {
	s.sender.burst = &Burst{SSRC: s.ssrc}
	s.speakOnCue()
}

func (s *Session) speakOnCue() {
	out := &s.sender
	if !s.handset.config.Cue() {
		s.after(&out.pace, packetTime, s.speakOnCue)
		return
	}
	if start := s.now(); start.After(out.due) { // timestamps must not run into the last burst's
		out.due = start
	}
	s.after(&out.pace, out.due.Sub(s.now()), s.speak)
}

// speak sends one packet. Each is due at a fixed time from the first, so delays do not add up.
func (s *Session) speak() {
	out := &s.sender
	if len(out.speech) == 0 {
		s.apply(s.machine.Release(s.now()))
		return
	}
	frame := make([]int16, packetSamples)
	out.speech = out.speech[copy(frame, out.speech):]
	if codec := s.agreed.codecs[0]; !s.agreed.held && s.machine.Speak(out.sequence+1) {
		out.sequence++
		out.packets++
		law := audio.Law(codec.Name)
		p := Packet{Sequence: out.sequence, Timestamp: out.clock(out.due), Law: law, Payload: law.Encode(frame)}
		s.sendRTP(rtp.Header{
			Marker: len(out.burst.Packets) == 0, PayloadType: codec.PayloadType, SequenceNumber: p.Sequence, Timestamp: p.Timestamp,
		}, p.Payload)
		out.burst.Packets = append(out.burst.Packets, p)
	}
	out.due = out.due.Add(packetTime)
	s.after(&out.pace, out.due.Sub(s.now()), s.speak)
}

func (s *Session) stopSpeech() {
	out := &s.sender
	out.pace.Stop()
	s.emit(Event{Kind: Spoke, Burst: *out.burst})
	out.burst, out.speech = nil, nil
}
