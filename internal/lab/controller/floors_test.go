package controller

import (
	"fmt"
	"strings"
	"testing"
	"time"

	"github.com/pocedge/pocedge/internal/testkit/siptest"
	"github.com/pocedge/pocedge/sip"
	"github.com/pocedge/pocedge/tbcp"
)

// musicSDP has a second audio line, on the ports that a user otherwise has for video.
var musicSDP = strings.Replace(videoSDP, "m=video VRTP RTP/AVP 99\na=rtpmap:99 H264/90000", "m=audio VRTP RTP/AVP 9", 1)

func TestOneManyOneGrantsWhileItsCentreIsAway(t *testing.T) {
	centre := normal("dan")
	centre.Distinguished = true
	l := newLab(t, withTeam(tbcp.SessionChat, "room", normal("ann"), normal("bob"), centre))
	ann, bob := l.enter("ann", speechSDP), l.enter("bob", speechSDP)
	ann.send(tbcp.Request{})
	ann.gets(tbcp.TypeGranted)
	bob.gets(tbcp.TypeTaken)
	ann.speak(8, 1)
	l.settled(ann.ports)

	dan := l.user("dan", speechSDP).call(chatRoom)
	dan.answered(sip.StatusOK)
	ann.speak(8, 2)
	dan.hears(ann.ports, 8, 2)
	dan.request(sip.Bye).answered(sip.StatusOK)
	ann.send(tbcp.Release{LastSequence: 2})
	ann.gets(tbcp.TypeIdle) // and no Revoke before it

	dan = l.enter("dan", speechSDP)
	dan.send(tbcp.Request{})
	dan.gets(tbcp.TypeGranted)
	dan.speak(8, 3)
	bob.hears(dan.ports, 8, 3) // and not ann before it
}

func TestASecondAudioLineHasItsOwnFloor(t *testing.T) {
	ann, bob := newLab(t, longTimers()).oneToOne(musicSDP, musicSDP)
	equal(t, "lines that are on", []string{linesOn(ann), linesOn(bob)}, []string{"1111", "1111"})
	equal(t, "bob's second floor", bob.far.Media[3].Controls, []string{bob.far.Media[2].Label})
	bob.video.send(tbcp.Request{})
	bob.video.gets(tbcp.TypeIdle, tbcp.TypeGranted)
	ann.video.gets(tbcp.TypeIdle, tbcp.TypeTaken)
	ann.speak(8, 1)
	bob.video.speak(9, 1)
	bob.hears(ann.ports, 8, 1)
	ann.video.hears(bob.video, 9, 1)
}

func TestASecondAudioLineThatNobodyTakesGetsDeny6(t *testing.T) {
	ann, _ := newLab(t, longTimers()).oneToOne(musicSDP, speechSDP+"m=audio 0 RTP/AVP 9\nm=application 0 udp TBCP\n")
	equal(t, "lines that are on", linesOn(ann), "1111")
	ann.video.send(tbcp.Request{})
	equal(t, "refusal", ann.video.gets(tbcp.TypeIdle, tbcp.TypeDeny).(tbcp.Deny).Reason, tbcp.DenyNoReceiver)
}

// linesOn has a digit for each line of the controller's latest SDP.
func linesOn(u *user) (on string) {
	for _, m := range u.far.Media {
		on += map[bool]string{true: "1", false: "0"}[m.Enabled()]
	}
	return on
}

func TestFurtherMediaAreBoundedAndKeepTheirLines(t *testing.T) {
	camera := func(n int) string {
		return fmt.Sprintf("m=video VRTP RTP/AVP 34\na=label:%d\nm=application VFLOOR udp TBCP\na=floorid:%[1]d mstrm:%[1]d\n", n)
	}
	l := newLab(t, longTimers())
	ann := l.enter("ann", speechSDP+camera(1)+camera(2)+camera(3)+camera(4)+camera(5))
	equal(t, "lines that are on", linesOn(ann), "111111111100")
	before := ann.far.Media[4:10]

	const off = "m=video 0 RTP/AVP 34\nm=application 0 udp TBCP\n"
	ann.offer(sip.Invite, speechSDP+off+camera(2)+camera(3)+camera(4)+off).answered(sip.StatusOK)
	equal(t, "lines that are on", linesOn(ann), "110011111100")
	equal(t, "the lines that stay", ann.far.Media[4:10], before)
	ann.request(sip.Bye).answered(sip.StatusOK)
	l.awaitEmpty()
}

func TestEveryUnknownRequirementIsNamed(t *testing.T) {
	ann := newLab(t, longTimers()).user("ann", speechSDP).call(chatRoom, header("Require", "100rel, Timer"), header("Require", "precondition"))
	equal(t, "Unsupported", ann.answered(sip.StatusBadExtension).Headers.List("Unsupported"), []string{"100rel", "precondition"})
}

// An edge that takes the end of a call for granted acknowledges on the floor and sends a BYE of its own.
func TestTheByeOfT4MayCrossTheEdges(t *testing.T) {
	config := longTimers()
	config.Floor.T4 = time.Millisecond
	l := newLab(t, config)
	ann, edge := l.user("ann", speechSDP), siptest.NewPeer(t, "127.0.0.1", l.flow.Remote)
	dialog := edge.NewDialog(uri("ann"), chatRoom)
	ann.learn(&dialog.Send(sip.Invite, string(ann.body().Data)).Confirm().Message)
	bye := edge.Expect("BYE")
	ann.send(tbcp.Ack{Of: tbcp.TypeDisconnect})
	l.awaitDrops(dropStranger, 1)
	dialog.Send(sip.Bye, "").Gets(sip.StatusOK)
	l.awaitEmpty()
	bye.Reply(sip.StatusNoSuchCall, "")
	edge.Quiet()
	l.awaitEmpty()
}
