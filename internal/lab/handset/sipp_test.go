package handset

import (
	"bytes"
	"encoding/binary"
	"fmt"
	"slices"
	"testing"
	"time"

	"github.com/google/go-cmp/cmp"

	"github.com/pocedge/pocedge/internal/lab/audio"
	"github.com/pocedge/pocedge/internal/testkit/testenv"
	"github.com/pocedge/pocedge/tbcp"
)

// What a server sends.
const (
	connect    = "8fcc0008 11223344 506f4331 a0000100 01077369 703a6140 62010773 69703a73 40630000" // 1-1, from sip:a@b, sip:s@c
	granted    = "81cc0004 11223344 506f4331 6502001e 64020003"
	taken      = "82cc0008 11223344 506f4331 aabbccdd 01077369 703a6140 62020241 6c000000 64020003" // Al
	takenAck   = "92cc0007 11223344 506f4331 aabbccdd 01077369 703a6140 62020241 6c000000"
	deny       = "83cc0004 11223344 506f4331 05036162 63000000"
	idle       = "85cc0002 11223344 506f4331"
	queued     = "89cc0003 11223344 506f4331 01000200"
	disconnect = "8bcc0002 11223344 506f4331"
)

// The subtypes of what a client sends.
const request, release, ack, queueRequest = 0, 4, 7, 8

const poc1 = "rtcp.app.poc1."

// decoded has tshark read a packet, which must be well formed and have these fields.
func (s *stage) decoded(protocol string, packets [][]byte, want ...testenv.Fields) {
	s.Helper()
	names := []string{"_ws.expert"}
	for _, fields := range want {
		for name := range fields {
			if !slices.Contains(names, name) {
				names = append(names, name)
			}
		}
	}
	for i, got := range testenv.Decode(s, protocol, packets, names...) {
		for _, name := range names {
			if value, checked := want[i][name]; (checked || name == "_ws.expert") && got[name] != value {
				s.Errorf("packet %d, %x: tshark reads %s as %q, want %q", i, packets[i], name, got[name], value)
			}
		}
	}
}

func TestCallsAgainstSIPp(t *testing.T) {
	s := newStage(t, "outgoing.xml", 1, Config{Password: "open sesame", Queuing: true, Priority: tbcp.PriorityHigh}, Preferences{Primary: true})
	target := func(parse func(string, string) (Target, error), text string) Target {
		target, err := parse(text, "poc.example")
		s.must(err)
		return target
	}
	keepAlive, firstReport := s.rtp.read(), s.rtcp.read()
	s.floor.read()

	speech := audio.Sweep(300, 50*time.Millisecond)
	s.must(s.session.Call(target(ParseTarget, "bob"), speech))
	testenv.Eventually(t, "the NOTIFY, which SIPp wants answered before the next REFER", s.notified.Load)
	s.floor.send(connect)
	connectAck := s.floor.message(ack)
	s.expect("connected: 1-1 call from sip:a@b")
	s.floor.send(granted)
	s.expect("you have the floor")
	burst := [][]byte{s.rtp.read(), s.rtp.read(), s.rtp.read()}
	released := s.floor.message(release)
	s.expect("sent 0.06 s in 3 packets")
	s.floor.send(idle)
	s.expect("the floor is free")

	s.must(s.session.Press(speech))
	requested := s.floor.message(request)
	s.floor.send(queued)
	s.expect("queued at position 2")
	s.floor.send(takenAck)
	takenAcked, asked := s.floor.message(ack), s.floor.message(queueRequest)
	s.expect("Al <sip:a@b> has the floor")
	s.floor.send(deny)
	s.expect("the floor was not granted: listen only (abc)")
	s.must(s.session.Leave(s.ctx))
	s.expect("the call has ended")

	s.must(s.session.Call(target(ParseTarget, "bob, tel:+15550100"), nil))
	s.expect("the call failed: 486 Busy Here")
	s.must(s.session.Call(target(ParseChat, "lobby"), nil))
	s.expect("the call failed: 403 Forbidden (members only)")
	s.must(s.session.Prefer(s.ctx, Preferences{Locked: true}))

	sequence, timestamp := binary.BigEndian.Uint16(burst[0][2:]), binary.BigEndian.Uint32(burst[0][4:])
	coded := audio.MuLaw.Encode(append(speech, make([]int16, 80)...))
	want := []testenv.Fields{{"rtp.p_type": "20", "rtp.payload": ""}}
	for i, marker := range []string{"1", "0", "0"} {
		want = append(want, testenv.Fields{
			"rtp.p_type": "0", "rtp.marker": marker, "rtp.payload": fmt.Sprintf("%x", coded[160*i:][:160]),
			"rtp.seq": fmt.Sprint(sequence + uint16(i)), "rtp.timestamp": fmt.Sprint(timestamp + 160*uint32(i)),
		})
	}
	s.decoded("rtp", append([][]byte{keepAlive}, burst...), want...)
	s.decoded("rtcp", [][]byte{firstReport, connectAck, released, requested, takenAcked, asked},
		testenv.Fields{"rtcp.length_check": "1", "rtcp.pt": "201,202"},
		testenv.Fields{"rtcp.length_check": "1", poc1 + "ack.subtype": "15", poc1 + "ack.reason.code": "0"},
		testenv.Fields{"rtcp.length_check": "1", poc1 + "last.pkt.seq.no": fmt.Sprint(sequence + 2), poc1 + "ignore.seq.no": "0x0000"},
		testenv.Fields{"rtcp.length_check": "1", poc1 + "priority": "2", "rtcp.length": "6"},
		testenv.Fields{"rtcp.length_check": "1", poc1 + "ack.subtype": "18"},
		testenv.Fields{"rtcp.length_check": "1", "rtcp.app.subtype": "8"},
	)
}

func TestRefreshesAndManualAnswerAgainstSIPp(t *testing.T) {
	s := newStage(t, "incoming.xml", 3, Config{Answer: AnswerManual}, Preferences{})
	const ringing = "ringing: call from Bob <sip:bob@poc.example>"
	s.expect(ringing)
	s.expect("the call has ended") // cancelled
	s.expect(ringing)
	s.must(s.session.Leave(s.ctx))
	s.expect("the call has ended")
	s.expect(ringing)
	s.must(s.session.Accept())
	s.expect("connected: call from Bob")
	s.expect("the call has ended")
	s.expect("the session has ended: the edge ended it")
}

func TestARefreshThatFailsEndsTheSession(t *testing.T) {
	newStage(t, "refresh.xml", 1, Config{}, Preferences{}).expect("the session has ended: 481")
}

func TestASessionThatTheEdgeDoesNotRefreshExpires(t *testing.T) {
	newStage(t, "expiry.xml", 1, Config{}, Preferences{}).expect("the session has ended: the edge has not refreshed it")
}

func TestKeepAlivesRepeatAndConnectIsRefused(t *testing.T) {
	for answer, code := range map[Answer]string{AnswerBusy: "1", AnswerDecline: "2"} {
		t.Run(string(answer), func(t *testing.T) {
			s := newStage(t, "idle.xml", 1, Config{Answer: answer, KeepAlive: 50 * time.Millisecond}, Preferences{})
			for range 3 {
				s.rtp.read()
				s.rtcp.read()
				s.floor.read()
			}
			s.floor.send(connect)
			refusal := s.floor.message(ack)
			s.floor.send(disconnect)
			s.decoded("rtcp", [][]byte{refusal, s.floor.message(ack)},
				testenv.Fields{poc1 + "ack.subtype": "15", poc1 + "ack.reason.code": code}, testenv.Fields{poc1 + "ack.subtype": "11"})
		})
	}
}

// inCall is a stage whose handset has taken an incoming call.
func inCall(t *testing.T) *stage {
	s := newStage(t, "idle.xml", 1, Config{}, Preferences{})
	s.rtp.read()
	s.floor.read()
	s.floor.send(connect)
	s.expect("connected")
	return s
}

func TestRevokeStopsSpeechAndBarsTheNextPress(t *testing.T) {
	s := inCall(t)
	speech := audio.Sweep(300, time.Minute)
	s.must(s.session.Press(speech))
	s.floor.message(request)
	s.floor.message(request) // T11
	s.floor.send(granted)
	if e := s.expect("you have the floor"); e.Wait < time.Second {
		t.Errorf("the wait of %s leaves out the lost Request", e.Wait)
	}
	s.floor.send(revokeFor10Mins)
	s.expect("the floor was revoked: too long, try again in 600 s")
	s.expect("sent")
	s.floor.message(release)
	s.floor.message(release) // T10
	if s.session.Press(speech) == nil {
		t.Error("a press was taken during T12")
	}
}

func TestHeardSpeechIsOrderedAndItsLossCounted(t *testing.T) {
	s := inCall(t)
	s.floor.send(taken)
	s.expect("Al <sip:a@b> has the floor")
	stranger := s.newPeer("127.0.0.9:7000")
	stranger.handset = s.rtp.handset
	stranger.speak(1, 640)
	for _, junk := range []string{"", "80", "00000001 00000000 aabbccdd ff", "80650001 00000280 aabbccdd 01000000"} {
		s.rtp.send(junk)
	}
	for _, i := range []uint16{1, 0, 2, 2, 4} { // across the wrap; the fourth packet is lost
		s.rtp.speak(65534+i, 160*uint32(i))
	}
	var want []int16
	for _, code := range []byte{0xfe, 0xff, 0x00, 0xff, 0x02} { // 0xff is silence
		want = append(want, audio.MuLaw.Decode(bytes.Repeat([]byte{code}, 160))...)
	}
	s.awaitSpeech(4) // after Idle, a pause between two of them would end the burst
	s.floor.send(idle)
	s.floor.send(idle)
	s.expect("the floor is free")
	if diff := cmp.Diff(want, s.expect("heard 0.08 s from Al <sip:a@b> in 4 packets, 1 lost").Burst.Speech()); diff != "" {
		t.Error(diff)
	}
}

func TestAnOutageStaysInItsBurstAndT13EndsIt(t *testing.T) {
	s := inCall(t)
	s.floor.send(taken)
	s.expect("Al <sip:a@b> has the floor")
	s.rtp.speak(1, 0)
	s.awaitSpeech(1)
	s.handset.loop.Do(s.session.paused) // as if the pause had passed
	s.rtp.speak(32, 160*31)
	s.expect("the floor is free")
	s.expect("heard 0.04 s from Al <sip:a@b> in 2 packets, 30 lost")
}

func TestCloseReportsASessionThatTheEdgeHasForgotten(t *testing.T) {
	s := newStage(t, "forgotten.xml", 1, Config{}, Preferences{})
	s.closeError = "closing: 481 Call/Transaction Does Not Exist"
}
