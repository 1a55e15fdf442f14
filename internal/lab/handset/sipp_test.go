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
func (f *fixture) decoded(protocol string, packets [][]byte, want ...testenv.Fields) {
	f.Helper()
	names := []string{"_ws.expert"}
	for _, fields := range want {
		for name := range fields {
			if !slices.Contains(names, name) {
				names = append(names, name)
			}
		}
	}
	for i, got := range testenv.Decode(f, protocol, packets, names...) {
		for _, name := range names {
			if value, checked := want[i][name]; (checked || name == "_ws.expert") && got[name] != value {
				f.Errorf("packet %d, %x: tshark reads %s as %q, want %q", i, packets[i], name, got[name], value)
			}
		}
	}
}

func TestCallsAgainstSIPp(t *testing.T) {
	f := newFixture(t, "outgoing.xml", 1, Config{Password: "open sesame", Queuing: true, Priority: tbcp.PriorityHigh}, Preferences{Primary: true})
	target := func(parse func(string, string) (Target, error), text string) Target {
		target, err := parse(text, "poc.example")
		f.must(err)
		return target
	}
	keepAlive, firstReport := f.rtp.read(), f.rtcp.read()
	f.floor.read()

	speech := audio.Sweep(300, 50*time.Millisecond)
	f.must(f.session.Call(target(ParseTarget, "bob"), speech))
	testenv.Eventually(t, "the NOTIFY, which SIPp wants answered before the next REFER", f.notified.Load)
	f.floor.send(connect)
	connectAck := f.floor.message(ack)
	f.expect("connected: 1-1 call from sip:a@b")
	f.floor.send(granted)
	f.expect("you have the floor")
	burst := [][]byte{f.rtp.read(), f.rtp.read(), f.rtp.read()}
	released := f.floor.message(release)
	f.expect("sent 0.06 s in 3 packets")
	f.floor.send(idle)
	f.expect("the floor is free")

	f.must(f.session.Press(speech))
	requested := f.floor.message(request)
	f.floor.send(queued)
	f.expect("queued at position 2")
	f.floor.send(takenAck)
	takenAcked, asked := f.floor.message(ack), f.floor.message(queueRequest)
	f.expect("Al <sip:a@b> has the floor")
	f.floor.send(deny)
	f.expect("the floor was not granted: listen only (abc)")
	f.must(f.session.Leave(f.ctx))
	f.expect("the call has ended")

	f.must(f.session.Call(target(ParseTarget, "bob, tel:+15550100"), nil))
	f.expect("the call failed: 486 Busy Here")
	f.must(f.session.Call(target(ParseChat, "lobby"), nil))
	f.expect("the call failed: 403 Forbidden (members only)")
	f.must(f.session.Prefer(f.ctx, Preferences{Locked: true}))

	sequence, timestamp := binary.BigEndian.Uint16(burst[0][2:]), binary.BigEndian.Uint32(burst[0][4:])
	coded := audio.MuLaw.Encode(append(speech, make([]int16, 80)...))
	want := []testenv.Fields{{"rtp.p_type": "20", "rtp.payload": ""}}
	for i, marker := range []string{"1", "0", "0"} {
		want = append(want, testenv.Fields{
			"rtp.p_type": "0", "rtp.marker": marker, "rtp.payload": fmt.Sprintf("%x", coded[160*i:][:160]),
			"rtp.seq": fmt.Sprint(sequence + uint16(i)), "rtp.timestamp": fmt.Sprint(timestamp + 160*uint32(i)),
		})
	}
	f.decoded("rtp", append([][]byte{keepAlive}, burst...), want...)
	f.decoded("rtcp", [][]byte{firstReport, connectAck, released, requested, takenAcked, asked},
		testenv.Fields{"rtcp.length_check": "1", "rtcp.pt": "201,202"},
		testenv.Fields{"rtcp.length_check": "1", poc1 + "ack.subtype": "15", poc1 + "ack.reason.code": "0"},
		testenv.Fields{"rtcp.length_check": "1", poc1 + "last.pkt.seq.no": fmt.Sprint(sequence + 2), poc1 + "ignore.seq.no": "0x0000"},
		testenv.Fields{"rtcp.length_check": "1", poc1 + "priority": "2", "rtcp.length": "6"},
		testenv.Fields{"rtcp.length_check": "1", poc1 + "ack.subtype": "18"},
		testenv.Fields{"rtcp.length_check": "1", "rtcp.app.subtype": "8"},
	)
}

func TestRefreshesAndManualAnswerAgainstSIPp(t *testing.T) {
	f := newFixture(t, "incoming.xml", 3, Config{Answer: AnswerManual}, Preferences{})
	const ringing = "ringing: call from Bob <sip:bob@poc.example>"
	f.expect(ringing)
	f.expect("the call has ended") // cancelled
	f.expect(ringing)
	f.must(f.session.Leave(f.ctx))
	f.expect("the call has ended")
	f.expect(ringing)
	f.must(f.session.Accept())
	f.expect("connected: call from Bob")
	f.expect("the call has ended")
	f.expect("the session has ended: the edge ended it")
}

func TestARefreshThatFailsEndsTheSession(t *testing.T) {
	newFixture(t, "refresh.xml", 1, Config{}, Preferences{}).expect("the session has ended: 481")
}

func TestASessionThatTheEdgeDoesNotRefreshExpires(t *testing.T) {
	newFixture(t, "expiry.xml", 1, Config{}, Preferences{}).expect("the session has ended: the edge has not refreshed it")
}

func TestKeepAlivesRepeatAndConnectIsRefused(t *testing.T) {
	for answer, code := range map[Answer]string{AnswerBusy: "1", AnswerDecline: "2"} {
		t.Run(string(answer), func(t *testing.T) {
			f := newFixture(t, "idle.xml", 1, Config{Answer: answer, KeepAlive: 50 * time.Millisecond}, Preferences{})
			for range 3 {
				f.rtp.read()
				f.rtcp.read()
				f.floor.read()
			}
			f.floor.send(connect)
			refusal := f.floor.message(ack)
			f.floor.send(disconnect)
			f.decoded("rtcp", [][]byte{refusal, f.floor.message(ack)},
				testenv.Fields{poc1 + "ack.subtype": "15", poc1 + "ack.reason.code": code}, testenv.Fields{poc1 + "ack.subtype": "11"})
		})
	}
}

// inCall is a fixture whose handset has taken an incoming call.
func inCall(t *testing.T) *fixture {
	f := newFixture(t, "idle.xml", 1, Config{}, Preferences{})
	f.rtp.read()
	f.floor.read()
	f.floor.send(connect)
	f.expect("connected")
	return f
}

func TestRevokeStopsSpeechAndBarsTheNextPress(t *testing.T) {
	f := inCall(t)
	speech := audio.Sweep(300, time.Minute)
	f.must(f.session.Press(speech))
	f.floor.message(request)
	f.floor.message(request) // T11
	f.floor.send(granted)
	if e := f.expect("you have the floor"); e.Wait < time.Second {
		t.Errorf("the wait of %s leaves out the lost Request", e.Wait)
	}
	f.floor.send(revokeFor10Mins)
	f.expect("the floor was revoked: too long, try again in 600 s")
	f.expect("sent")
	f.floor.message(release)
	f.floor.message(release) // T10
	if f.session.Press(speech) == nil {
		t.Error("a press was taken during T12")
	}
}

func TestHeardSpeechIsOrderedAndItsLossCounted(t *testing.T) {
	f := inCall(t)
	f.floor.send(taken)
	f.expect("Al <sip:a@b> has the floor")
	stranger := f.newPeer("127.0.0.9:7000")
	stranger.handset = f.rtp.handset
	stranger.speak(1, 640)
	for _, junk := range []string{"", "80", "00000001 00000000 aabbccdd ff", "80650001 00000280 aabbccdd 01000000"} {
		f.rtp.send(junk)
	}
	for _, i := range []uint16{1, 0, 2, 2, 4} { // across the wrap; the fourth packet is lost
		f.rtp.speak(65534+i, 160*uint32(i))
	}
	var want []int16
	for _, code := range []byte{0xfe, 0xff, 0x00, 0xff, 0x02} { // 0xff is silence
		want = append(want, audio.MuLaw.Decode(bytes.Repeat([]byte{code}, 160))...)
	}
	f.awaitSpeech(4) // after Idle, a pause between two of them would end the burst
	f.floor.send(idle)
	f.floor.send(idle)
	f.expect("the floor is free")
	if diff := cmp.Diff(want, f.expect("heard 0.08 s from Al <sip:a@b> in 4 packets, 1 lost").Burst.Speech()); diff != "" {
		t.Error(diff)
	}
}

func TestAnOutageStaysInItsBurstAndT13EndsIt(t *testing.T) {
	f := inCall(t)
	f.floor.send(taken)
	f.expect("Al <sip:a@b> has the floor")
	f.rtp.speak(1, 0)
	f.awaitSpeech(1)
	f.handset.loop.Do(f.session.paused) // as if the pause had passed
	f.rtp.speak(32, 160*31)
	f.expect("the floor is free")
	f.expect("heard 0.04 s from Al <sip:a@b> in 2 packets, 30 lost")
}

func TestCloseReportsASessionThatTheEdgeHasForgotten(t *testing.T) {
	f := newFixture(t, "forgotten.xml", 1, Config{}, Preferences{})
	f.closeError = "closing: 481 Call/Transaction Does Not Exist"
}
