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

// mouth is the sending half of a session's speech.
type mouth struct {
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

func (m *mouth) clock(t time.Time) uint32 { return uint32(t.Sub(m.epoch) / audio.Duration(1)) }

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
		s.mouth.pressOnConnect = false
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
		s.mouth.speech, s.mouth.pressed = speech, now
	}
	s.apply(effects)
	return err
}

func (s *Session) startSpeech() {
	s.mouth.burst = &Burst{SSRC: s.ssrc}
	s.speakOnCue()
}

func (s *Session) speakOnCue() {
	m := &s.mouth
	if !s.handset.config.Cue() {
		s.after(&m.pace, packetTime, s.speakOnCue)
		return
	}
	if start := s.now(); start.After(m.due) { // timestamps must not run into the last burst's
		m.due = start
	}
	s.after(&m.pace, m.due.Sub(s.now()), s.speak)
}

// speak sends one packet. Each is due at a fixed time from the first, so delays do not add up.
func (s *Session) speak() {
	m := &s.mouth
	if len(m.speech) == 0 {
		s.apply(s.machine.Release(s.now()))
		return
	}
	frame := make([]int16, packetSamples)
	m.speech = m.speech[copy(frame, m.speech):]
	if codec := s.agreed.codecs[0]; !s.agreed.held && s.machine.Speak(m.sequence+1) {
		m.sequence++
		m.packets++
		law := audio.Law(codec.Name)
		p := Packet{Sequence: m.sequence, Timestamp: m.clock(m.due), Law: law, Payload: law.Encode(frame)}
		s.sendRTP(rtp.Header{
			Marker: len(m.burst.Packets) == 0, PayloadType: codec.PayloadType, SequenceNumber: p.Sequence, Timestamp: p.Timestamp,
		}, p.Payload)
		m.burst.Packets = append(m.burst.Packets, p)
	}
	m.due = m.due.Add(packetTime)
	s.after(&m.pace, m.due.Sub(s.now()), s.speak)
}

func (s *Session) stopSpeech() {
	m := &s.mouth
	m.pace.Stop()
	s.emit(Event{Kind: Spoke, Burst: *m.burst})
	m.burst, m.speech = nil, nil
}
