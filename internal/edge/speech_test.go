package edge

import (
	"fmt"
	"strings"
	"testing"
	"time"

	"github.com/pocedge/pocedge/internal/edge/talk"
	"github.com/pocedge/pocedge/internal/testkit/siptest"
	"github.com/pocedge/pocedge/internal/testkit/testenv"
	"github.com/pocedge/pocedge/simultaneous"
	"github.com/pocedge/pocedge/sip"
	"github.com/pocedge/pocedge/tbcp"
)

// otherCall connects a call on demand with these lines, and returns both ends of its last
// medium and its first floor. In the lines, %[1]d is the port of that medium and %[2]d that floor's.
func (r *rig) otherCall(lines string) (a, server *party) {
	a, server = r.handset(ann, 2), r.party(r.server, bob)
	for _, p := range []*party{a, server} {
		head, _, _ := strings.Cut(p.description, "m=")
		spare := siptest.Listen(r, p.Addr().Addr().String())
		p.description = head + strings.NewReplacer("\n", "\r\n", "SPARE", fmt.Sprint(port(spare))).Replace(fmt.Sprintf(lines, port(p.rtp), port(p.floor)))
	}
	learn := func(p *party, m *siptest.Message) {
		for _, line := range p.learn(m).SDP().Media {
			if line.Type != sip.Application {
				p.edgeRTP = line.Addr
			}
		}
	}
	invite := a.invite(bob)
	learn(server, server.answer(focus))
	learn(a, invite.Confirm())
	a.Sync()
	return a, server
}

func TestOnlySpeechSelects(t *testing.T) {
	const video, floor = "m=video %[1]d RTP/AVP 34\n", "m=application %[2]d udp TBCP\n"
	for name, other := range map[string]struct {
		lines       string
		payloadType uint8
	}{
		"video alone":        {video + floor, 34},
		"locked video":       {video + floor + "a=fmtp:TBCP poc_lock=1\n", 34},
		"video beside audio": {"m=audio SPARE RTP/AVP 8\na=label:1\n" + video + "a=label:2\n" + floor + "a=floorid:0 mstrm:2\n", 34},
		"a second audio":     {"m=audio SPARE RTP/AVP 8\na=label:1\nm=audio %[1]d RTP/AVP 0\na=label:2\n" + floor + "a=floorid:0 mstrm:2\n", 0},
	} {
		t.Run(name, func(t *testing.T) {
			r := newRig(t)
			viewer, camera := r.otherCall(other.lines)
			listener := r.handset(ann, 2)
			talker := listener.callOnDemand()
			shows := func() {
				camera.speak(other.payloadType, "not speech")
				viewer.hears(other.payloadType, "not speech")
			}
			shows()
			r.advance(time.Millisecond)
			viewer.becomes(simultaneous.Watch)
			shows()
			camera.send(tbcp.Granted{})
			viewer.gets(tbcp.Granted{})

			talker.send(tbcp.Taken{URI: bob})
			talker.speak(8, "speech")
			listener.hears(8, "speech")
			viewer.becomes(simultaneous.Muted)
			shows()
			r.edge.loop.Do(func() {
				c := viewer.call()
				if seen := c.user.lastSeen(c.ID); !seen.ToUser.IsZero() {
					t.Errorf("the call had speech at %v", seen.ToUser)
				}
			})
		})
	}
}

func TestKeepAlivesAndComfortNoiseAreNoSpeech(t *testing.T) {
	r := newRig(t)
	idle, quiet := r.otherCall("m=audio %[1]d RTP/AVP 8 13\nm=application %[2]d udp TBCP\n")
	listener := r.handset(ann, 2)
	talker := listener.callOnDemand()
	r.advance(time.Millisecond)
	idle.becomes(simultaneous.Watch)
	quiet.speak(8, "")
	quiet.speak(13, "\x40")
	testenv.Eventually(t, "both to be left out", func() bool { return r.edge.relay.Stats().Drops["gate"] == 2 })
	talker.speak(8, "speech")
	listener.hears(8, "speech")
	r.edge.loop.Do(func() {
		c := idle.call()
		equal(t, "the idle call's last speech", c.user.lastSeen(c.ID).ToUser, time.Time{})
	})
}

func TestAHandsetCannotGrantItselfTheFloor(t *testing.T) {
	r := newRig(t)
	listener, other := r.handset(ann, 2), r.handset(ann, 2)
	listener.description += "a=fmtp:TBCP poc_lock=1\r\n"
	talker, server := listener.callOnDemand(), other.callOnDemand()
	other.send(tbcp.Granted{})
	server.gets(tbcp.Granted{})
	other.send(tbcp.Request{})
	r.until("the Request", func() bool { return other.call().floor != talk.Floor{} })
	talker.speak(8, "still heard")
	listener.hears(8, "still heard")
}
