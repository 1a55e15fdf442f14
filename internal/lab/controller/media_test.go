package controller

import (
	"bytes"
	"fmt"
	"net"
	"strings"
	"testing"
	"time"

	"github.com/pion/rtcp"

	"github.com/pocedge/pocedge/internal/lab/audio"
	"github.com/pocedge/pocedge/internal/testkit/testenv"
	"github.com/pocedge/pocedge/sip"
	"github.com/pocedge/pocedge/tbcp"
)

func (l *lab) awaitDrops(reason DropReason, n int) {
	l.t.Helper()
	testenv.Eventually(l.t, "drops for "+string(reason), func() bool { return l.controller.Drops()[reason] == n })
}

// settled returns once the controller has taken all that the talker sent before.
func (l *lab) settled(talker *ports) {
	l.t.Helper()
	before := l.controller.Drops()[dropMalformed]
	talker.write(talker.rtp, talker.farRTP, []byte("not RTP"), nil)
	l.awaitDrops(dropMalformed, before+1)
}

func TestEarlyGrantLosesNothing(t *testing.T) {
	l := newLab(t, longTimers())
	ann, bob := l.user("ann", speechSDP).call(uri("bob")), l.user("bob", speechSDP)
	invite := l.expect(sip.Invite)
	l.respond(invite, sip.StatusProgress, unconfirmed)
	equal(t, "answer state", ann.answered(sip.StatusOK).Headers.Get("P-Answer-State"), "Unconfirmed")
	ann.gets(tbcp.TypeGranted)
	for sequence := range uint16(20) {
		ann.speak(8, sequence)
	}
	ann.send(tbcp.Release{LastSequence: 19})
	ann.gets(tbcp.TypeIdle)

	bob.accept(invite)
	for sequence := range uint16(20) {
		bob.hears(ann.ports, 8, sequence)
	}
	bob.gets(tbcp.TypeTaken, tbcp.TypeIdle)
}

func TestEarlyGrantEndsWhenNobodyComes(t *testing.T) {
	l := newLab(t, longTimers())
	ann, invite := l.user("ann", speechSDP).call(uri("bob")), l.expect(sip.Invite)
	l.respond(invite, sip.StatusProgress, unconfirmed)
	ann.answered(sip.StatusOK)
	l.respond(invite, sip.StatusUnavailable)
	ann.getsBye()
	l.awaitEmpty()
}

func TestEarlyGrantOff(t *testing.T) {
	config := longTimers()
	config.EarlyGrant = false
	l := newLab(t, config)
	ann, invite := l.user("ann", speechSDP).call(uri("bob")), l.expect(sip.Invite)
	l.respond(invite, sip.StatusProgress, unconfirmed)
	l.respond(invite, sip.StatusBusy)
	ann.answered(sip.StatusBusy)
}

func amr(payloadType, packing string) string {
	return "a=rtpmap:" + payloadType + " AMR/8000\na=fmtp:" + payloadType + " octet-align=" + packing + "\n"
}

func TestPayloadTypesDifferButPackingMustNot(t *testing.T) {
	l := newLab(t, longTimers())
	ann := l.enter("ann", "m=audio RTP RTP/AVP 97\n"+amr("97", "1")+floorLine)
	bob := l.enter("bob", "m=audio RTP RTP/AVP 97 110\n"+amr("97", "0")+amr("110", "1")+floorLine)
	l.user("cat", "m=audio RTP RTP/AVP 97\n"+amr("97", "0")).call(chatRoom).answered(sip.StatusNotAcceptableHere)
	ann.send(tbcp.Request{})
	ann.gets(tbcp.TypeGranted)
	ann.speak(96, 0)
	ann.speak(97, 1)
	bob.hears(ann.ports, 110, 1)
	l.awaitDrops(dropCodec, 1)
}

func TestANewcomerWithFewerCodecsMovesTheOthers(t *testing.T) {
	l := newLab(t, longTimers())
	ann := l.enter("ann", "m=audio RTP RTP/AVP 0 8\n"+floorLine)
	l.enter("bob", speechSDP)
	ann.sdp = speechSDP
	invite := l.expect(sip.Invite)
	ann.offer(sip.Invite, speechSDP).answered(sip.StatusPending)
	ann.accept(invite)
	equal(t, "codecs offered", ann.far.Media[0].Codecs, []sip.Codec{{PayloadType: 8, Rate: 8000, Name: "PCMA"}})
}

func TestHoldAndANewAddress(t *testing.T) {
	l := newLab(t, longTimers())
	ann, bob := l.oneToOne(speechSDP, speechSDP)
	farRTP := bob.farRTP
	for i, hold := range []string{"a=sendonly\n", "a=inactive\n", "c=IN IP4 0.0.0.0\n"} {
		bob.offer(sip.Invite, plainSDP+hold+floorLine).answered(sip.StatusOK)
		equal(t, "we send", bob.far.Media[0].Direction.Sends(), false)
		ann.speak(8, uint16(10*i))
		l.settled(ann.ports)
		bob.offer(sip.Update, speechSDP).answered(sip.StatusOK)
		ann.speak(8, uint16(10*i+1))
		bob.hears(ann.ports, 8, uint16(10*i+1))
	}
	bob.offer(sip.Invite, "m=audio RTP RTP/AVP 3\n").answered(sip.StatusNotAcceptableHere)
	bob.ports = openPorts(t, bob.ssrc)
	bob.offer(sip.Invite, speechSDP).answered(sip.StatusOK)
	ann.speak(8, 40)
	bob.hears(ann.ports, 8, 40)
	equal(t, "our port", bob.farRTP.String(), farRTP.String())
}

func TestOneManyOne(t *testing.T) {
	centre := normal("dan")
	centre.Distinguished = true
	l := newLab(t, withTeam(tbcp.SessionChat, "room", normal("ann"), normal("bob"), centre))
	ann, bob, dan := l.enter("ann", speechSDP), l.enter("bob", speechSDP), l.enter("dan", speechSDP)
	ann.send(tbcp.Request{})
	ann.gets(tbcp.TypeGranted)
	ann.speak(8, 1)
	ann.send(tbcp.Release{LastSequence: 1})
	dan.hears(ann.ports, 8, 1)
	dan.gets(tbcp.TypeTaken, tbcp.TypeIdle)
	dan.send(tbcp.Request{})
	dan.gets(tbcp.TypeGranted)
	dan.speak(8, 2)
	bob.hears(dan.ports, 8, 2) // and not ann before it
}

func TestSpeechAndVideoHaveTheirOwnFloors(t *testing.T) {
	l := newLab(t, longTimers())
	ann, bob := l.oneToOne(videoSDP, videoSDP)
	equal(t, "ann's bindings", [][]string{ann.far.Media[1].Controls, ann.far.Media[3].Controls}, [][]string{{"s"}, {"v"}})
	equal(t, "bob's video floor", bob.far.Media[3].Controls, []string{bob.far.Media[2].Label})
	bob.video.send(tbcp.Request{})
	bob.video.gets(tbcp.TypeIdle, tbcp.TypeGranted)
	ann.speak(8, 1)
	bob.video.speak(99, 1)
	bob.hears(ann.ports, 8, 1)
	ann.video.hears(bob.video, 99, 1)

	ann.offer(sip.Invite, strings.NewReplacer("VRTP", "0", "VFLOOR", "0").Replace(videoSDP)).answered(sip.StatusOK)
	equal[tbcp.Message](t, "Revoke", bob.video.gets(tbcp.TypeRevoke), tbcp.Revoke{Reason: tbcp.RevokeSoleUser})
	ann.speak(8, 2)
	bob.hears(ann.ports, 8, 2)
}

func TestATBCPOnlyUserGetsSpeechAndItsFloor(t *testing.T) {
	for name, answer := range map[string]string{
		"lines refused":  speechSDP + "m=video 0 RTP/AVP 99\nm=application 0 udp TBCP\n",
		"lines left out": speechSDP,
	} {
		t.Run(name, func(t *testing.T) {
			ann, bob := newLab(t, longTimers()).oneToOne(videoSDP, answer)
			ann.speak(8, 1)
			bob.hears(ann.ports, 8, 1)
			ann.video.send(tbcp.Request{})
			equal(t, "refusal", ann.video.gets(tbcp.TypeIdle, tbcp.TypeDeny).(tbcp.Deny).Reason, tbcp.DenyNoReceiver)
		})
	}
}

func TestUnusableLinesAreRefusedInPlace(t *testing.T) {
	ann := newLab(t, longTimers()).user("ann", "m=image 9 udptl t38\n"+floorLine+"m=video VRTP RTP/AVP 34\n"+plainSDP)
	ann.call(chatRoom).answered(sip.StatusOK)
	var got []string
	for _, m := range ann.far.Media {
		got = append(got, string(m.Type)+map[bool]string{true: " on", false: " off"}[m.Enabled()])
	}
	equal(t, "answer", got, []string{"image off", "application on", "video off", "audio on"})
}

func TestAPlainPhoneAsksBySpeaking(t *testing.T) {
	config := longTimers()
	config.Floor.Pause = 50 * time.Millisecond
	l := newLab(t, config)
	ann, phone := l.enter("ann", speechSDP), l.enter("phone", plainSDP)
	silence, err := phone.packet(8, 1, audio.ALaw.Encode(make([]int16, 160)))
	phone.write(phone.rtp, phone.farRTP, silence, err)
	phone.speak(8, 2)
	ann.hears(phone.ports, 8, 2)
	equal(t, "talker", ann.gets(tbcp.TypeTaken).(tbcp.Taken).SSRC, phone.ssrc)
	ann.gets(tbcp.TypeIdle)

	ann.send(tbcp.Request{})
	ann.gets(tbcp.TypeGranted)
	ann.speak(8, 1)
	phone.hears(ann.ports, 8, 1)
}

func TestAClientThatNeverStopsIsExpelled(t *testing.T) {
	config := longTimers()
	config.Floor.T8, config.Floor.RevokeRepeats = 100*time.Millisecond, 0
	l := newLab(t, config)
	ann := l.enter("ann", speechSDP)
	testenv.Eventually(t, "a BYE", func() bool {
		ann.speak(8, 1)
		return len(l.requests) > 0
	})
	ann.getsBye()
	l.awaitEmpty()
}

func TestReportsPassBetweenTalkerAndListener(t *testing.T) {
	muxed := plainSDP + "a=rtcp-mux\n" + floorLine
	ann, bob := newLab(t, longTimers()).oneToOne(muxed, muxed)
	ann.speak(8, 1)
	bob.hears(ann.ports, 8, 1)
	for _, c := range []struct {
		from, to *user
		report   rtcp.Packet
	}{{ann, bob, &rtcp.SenderReport{SSRC: ann.ssrc, PacketCount: 1}}, {bob, ann, &rtcp.ReceiverReport{SSRC: bob.ssrc}}} {
		data, err := c.report.Marshal()
		c.from.write(c.from.rtp, c.from.farRTP, data, err)
		equal(t, "report", c.to.read(c.to.rtp), data)
	}
}

func TestBadDatagramsAreCountedAndDisturbNothing(t *testing.T) {
	l := newLab(t, longTimers())
	ann, bob := l.oneToOne(speechSDP, speechSDP)
	shortRelease := []byte("\x84\xcc\x00\x09ssrcPoC1")
	for _, data := range [][]byte{nil, {0x80}, make([]byte, 20), bytes.Repeat([]byte{0x80}, 5000), shortRelease} {
		ann.write(ann.floor, ann.farFloor, data, nil)
	}
	l.awaitDrops(dropMalformed, 4)
	stranger, err := net.ListenUDP("udp", &net.UDPAddr{IP: net.IPv4(127, 0, 0, 2)})
	must(t, err)
	defer stranger.Close()
	forged, err := ann.packet(8, 0, loud)
	ann.write(stranger, ann.farRTP, forged, err)
	l.awaitDrops(dropStranger, 1)
	ann.speak(8, 1)
	bob.hears(ann.ports, 8, 1)
}

func TestSDPThatNamesOurOwnPortMakesNoLoop(t *testing.T) {
	l := newLab(t, longTimers())
	ann, bob := l.oneToOne(speechSDP, speechSDP)
	bob.offer(sip.Update, fmt.Sprintf("m=audio %d RTP/AVP 8\n", ann.farRTP.Port())+floorLine).answered(sip.StatusOK)
	ann.speak(8, 1)
	l.awaitDrops(dropStranger, 1)
}

func TestRunningOutOfPorts(t *testing.T) {
	config := longTimers()
	config.FirstPort, config.LastPort = 30000, 30007
	host, signalling := testenv.NewHost(t), true
	config.Within = func(open func() error) error { // only media goes where the range is sure to be free
		if signalling {
			signalling = false
			return open()
		}
		return host.Do(open)
	}
	host.UDP("127.0.0.1:30006") // the third port of the second block
	l := newLab(t, config)
	l.user("ann", speechSDP).call(uri("bob")).answered(sip.StatusServiceUnavailable)
	l.awaitEmpty()
	l.user("ann", speechSDP).call(chatRoom).answered(sip.StatusOK)
	l.user("bob", speechSDP).call(chatRoom).answered(sip.StatusServiceUnavailable)
}
