package edge

import (
	"fmt"
	"net"
	"testing"
	"time"

	"github.com/pocedge/pocedge/internal/testkit/siptest"
	"github.com/pocedge/pocedge/simultaneous"
	"github.com/pocedge/pocedge/sip"
	"github.com/pocedge/pocedge/tbcp"
)

// becomes waits until the call of a handset's leg has a verdict.
func (p *party) becomes(want simultaneous.Verdict) {
	p.rig.Helper()
	p.rig.until("verdict "+want.String(), func() bool { return p.verdict() == want })
}

func (p *party) verdict() simultaneous.Verdict {
	c := p.call()
	for _, known := range c.user.selection.Calls {
		if known.ID == c.ID {
			return known.Verdict
		}
	}
	return 0
}

func TestAPrimaryInterruptsAndALockHolds(t *testing.T) {
	r := newRig(t)
	secondary, primary := r.handset(ann, 2).open(), r.handset(ann, 2)
	plain := primary.description
	primary.description += "a=fmtp:TBCP poc_sess_priority=1\r\n"
	chat, dispatch := secondary.callIn(), primary.callOnDemand()

	chat.speak(8, "with no Taken")
	secondary.hears(8, "with no Taken")
	secondary.becomes(simultaneous.Heard)
	dispatch.send(tbcp.Taken{URI: bob})
	dispatch.speak(8, "first of the burst")
	primary.hears(8, "first of the burst")
	secondary.becomes(simultaneous.Muted)
	chat.speak(8, "unheard")
	r.dropped(1)
	chat.send(tbcp.Idle{})
	secondary.gets(tbcp.Idle{})

	secondary.dialog.Send(sip.Update, secondary.description+"a=fmtp:TBCP poc_lock=1\r\n").Gets(sip.StatusOK).Has("poc_lock=1")
	r.server.Quiet()
	dispatch.speak(8, "locked out")
	r.dropped(2)
	chat.speak(8, "locked in")
	secondary.hears(8, "locked in")

	dispatch.send(tbcp.Granted{})
	primary.becomes(simultaneous.Heard) // the user's own floor comes first
	primary.send(tbcp.Release{})
	secondary.becomes(simultaneous.Heard)

	primary.dialog.Send(sip.Update, plain).Gets(sip.StatusOK)
	chat.bye()
	primary.becomes(simultaneous.Heard) // the 200 leaves before the gate opens
	dispatch.speak(8, "the only call")
	primary.hears(8, "the only call")
}

// withVideo adds a video line, and binds a floor to it and another to speech.
func (p *party) withVideo(labels string) (video, floor *net.UDPConn) {
	address := p.Addr().Addr().String()
	video, floor = siptest.Listen(p.rig, address), siptest.Listen(p.rig, address)
	p.description = p.sdp(pcma, "a=label:"+labels[:1]) + fmt.Sprintf(
		"a=fmtp:TBCP multimedia=1\r\na=floorid:0 mstrm:%s\r\nm=application %d udp TBCP\r\na=fmtp:TBCP multimedia=1\r\na=floorid:1 m-stream:%s\r\nm=video %d RTP/AVP 34\r\na=label:%[3]s\r\n",
		labels[:1], port(floor), labels[1:], port(video))
	return video, floor
}

func TestSpeechAndVideoEachHaveTheirFloor(t *testing.T) {
	r := newRig(t)
	a, server := r.handset(ann, 2), r.party(r.server, bob)
	aVideo, serverVideo := *a, *server
	aVideo.rtp, aVideo.floor = a.withVideo("12")
	serverVideo.rtp, serverVideo.floor = server.withVideo("ab")
	learn := func(speech, video *party, m *siptest.Message) {
		lines := speech.learn(m).SDP().Media
		video.edgeFloor, video.edgeRTP = lines[2].Addr, lines[3].Addr
	}
	learn(a, &aVideo, a.invite(factory).Confirm().Has("a=floorid:1 mstrm:2"))
	learn(server, &serverVideo, server.invite(ann, focus).Confirm().Has("a=floorid:1 mstrm:b", "a=label:b", "multimedia=1"))
	a.acks(tbcp.TypeConnect)

	aVideo.send(tbcp.Request{})
	serverVideo.gets(tbcp.Request{})
	server.send(tbcp.Taken{URI: bob})
	serverVideo.send(tbcp.Granted{})
	a.gets(tbcp.Taken{URI: bob})
	aVideo.gets(tbcp.Granted{})
	aVideo.speak(34, "picture")
	serverVideo.hears(34, "picture")
	a.talks(server)

	old := r.handset(crew, 3).open()
	answer := server.invite(crew, focus).Confirm().Has("m=application 0 udp TBCP\r\nm=video 0 RTP/AVP 34", "a=floorid:0 mstrm:a").Lacks("multimedia")
	server.learn(answer)
	server.edgeFloor = answer.SDP().Media[1].Addr
	old.acks(tbcp.TypeConnect)
	server.send(tbcp.Idle{})
	old.gets(tbcp.Idle{})
	old.talks(server)
}

func TestAMRIsRepackedWhereTheLegsDiffer(t *testing.T) {
	r := newRig(t)
	a, server := r.handset(ann, 2), r.party(r.server, bob)
	a.description = a.sdp("96", "a=rtpmap:96 amr/8000")
	a.open().refer("<"+bob+">", noNotify).Gets(sip.StatusAccepted)
	server.description = server.sdp("97", fmt.Sprintf(amr, 97))
	server.answer(focus).Has("RTP/AVP 96 97", "a=fmtp:97 octet-align=1")
	a.acks(tbcp.TypeConnect)
	// One comfort-noise frame of 39 set bits, in each packing of RFC 4867.
	const efficient, aligned = "\xf4\x7f\xff\xff\xff\xff\x80", "\xf0\x44\xff\xff\xff\xff\xfe"
	a.speak(96, efficient)
	server.hears(97, aligned)
	server.speak(97, aligned)
	a.hears(96, efficient)
}

func TestACallKeepsItsPlaceForAsLongAsItsPacketsFlow(t *testing.T) {
	for _, floor := range []tbcp.Message{tbcp.Granted{}, tbcp.Taken{}} {
		r := newRig(t)
		r.advance(-time.Hour) // the relay stamps packets by the real clock, so they now lie in the future
		a, other := r.handset(ann, 2).open(), r.handset(ann, 2)
		talker := a.callIn()
		server, listener := talker, a
		if floor.Type() == tbcp.TypeGranted { // only the user's own floor keeps a primary call out
			other.description += "a=fmtp:TBCP poc_sess_priority=1\r\n"
			talker, listener = a, server
		}
		other.callOnDemand()
		server.send(floor)
		other.becomes(simultaneous.Muted)
		talker.speak(8, "a long speech")
		listener.hears(8, "a long speech")
		r.until("the packet to be noted", func() bool { return a.call().user.lastSeen(a.call().ID) != simultaneous.Activity{} })
		r.advance(time.Minute)
		equal(t, "the other call", look(r, other.verdict), simultaneous.Muted)
	}
}

func TestAQuietCallKeepsTheOthersOutForTheHoldTime(t *testing.T) {
	r := newRig(t)
	a, other := r.handset(ann, 2).open(), r.handset(ann, 2).open()
	server := a.callOut()
	other.callOut()
	r.advance(0)
	timers := look(r, r.edge.loop.Timers)
	for range 2 {
		server.send(tbcp.Taken{})
		a.gets(tbcp.Taken{})
	}
	other.becomes(simultaneous.Muted)
	equal(t, "timers", look(r, r.edge.loop.Timers), timers+1)
	r.advance(r.config.Timers.Hold - time.Millisecond)
	equal(t, "within the hold time", look(r, other.verdict), simultaneous.Muted)
	r.advance(time.Millisecond)
	equal(t, "after it", look(r, other.verdict), simultaneous.Watch)
}

func TestTheLatestLockHoldsThroughARefreshAndARestart(t *testing.T) {
	const lock = "a=fmtp:TBCP poc_lock=1\r\n"
	r := newRig(t, withStore)
	first, second := r.handset(ann, 2).open(), r.handset(ann, 3).open()
	first.callOut()
	second.callOut()
	for _, p := range []*party{second, first} {
		p.dialog.Send(sip.Update, p.description+lock).Gets(sip.StatusOK)
	}
	for range 2 {
		second.dialog.Send(sip.Update, second.description+lock).Gets(sip.StatusOK)
		equal(t, "the earlier lock", look(r, second.verdict), simultaneous.Muted)
		r.audit()
		r.crash(0)
	}
}
