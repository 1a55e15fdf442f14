package controller

import (
	"math/rand/v2"
	"slices"
	"strings"
	"time"

	"github.com/pocedge/pocedge/internal/lab/controller/floor"
	"github.com/pocedge/pocedge/sip"
	"github.com/pocedge/pocedge/tbcp"
)

// medium is a call's speech, or other audio or video, with the floor that controls it.
type medium struct {
	call       *call
	id         MediumID
	attributes []string // the packet times of the first offer
	streams    map[floor.ID]*stream
	floor      *floor.Floor
	ssrc       uint32 // ours, in floor messages
	latest     floor.Forward
	timer      *sip.Timer
	due        time.Time // of timer
}

func (c *call) newMedium(id MediumID, offered sip.Media) *medium {
	kind := floor.Kind{
		NotSpeech:  id != speech,
		OneManyOne: slices.ContainsFunc(c.group.Members, func(m Member) bool { return m.Distinguished }),
	}
	m := &medium{
		call: c, id: id, streams: map[floor.ID]*stream{},
		floor: floor.New(c.server.config.Floor, kind), ssrc: rand.Uint32(),
		attributes: slices.DeleteFunc(slices.Clone(offered.Attributes), func(a string) bool {
			return !strings.HasPrefix(a, "ptime:") && !strings.HasPrefix(a, "maxptime:")
		}),
	}
	c.media[id] = m
	return m
}

// present lists the streams of those who are not leaving, oldest first.
func (m *medium) present() (streams []*stream) {
	for _, p := range m.call.inState(calling, invited, joined) {
		if s, ok := m.streams[p.id]; ok {
			streams = append(streams, s)
		}
	}
	return streams
}

// shared keeps those of codecs that everybody but p has, since nothing is transcoded.
func (m *medium) shared(codecs []sip.Codec, p *participant) []sip.Codec {
	for _, s := range m.present() {
		if s.participant != p {
			codecs = common(codecs, s.media.Codecs)
		}
	}
	return codecs
}

// unifyCodecs makes a new offer to those who would send what a newcomer cannot hear.
func (m *medium) unifyCodecs() {
	present := m.present()
	if len(present) < 2 {
		return
	}
	usable := m.shared(present[0].media.Codecs, nil)
	for _, s := range present {
		sent, _ := mainCodec(common(s.media.Codecs, s.codecs))
		if _, ok := findCodec(usable, sent); !ok {
			s.participant.reoffer()
		}
	}
}

// expect tells the floor whether anybody who was offered this medium has still to join.
func (m *medium) expect() {
	pending := slices.ContainsFunc(m.present(), func(s *stream) bool { return !s.onFloor })
	if pending != m.floor.Expecting {
		m.do(m.floor.Expect(m.call.server.loop.Now(), pending))
	}
}

// do carries out the floor's effects and arms its timer.
func (m *medium) do(effects []floor.Effect) {
	for _, effect := range effects {
		switch e := effect.(type) {
		case floor.Send:
			m.send(m.streams[e.To], e.Message)
		case floor.Forward:
			m.forward(e)
		case floor.Drop:
			m.call.server.drop(DropReason(e.Reason), e.Packets)
		case floor.Expel: // deferred, as hanging up leads back into the floor
			defer m.streams[e.Client].participant.hangUp(nil)
		case floor.Inactive:
			defer m.call.releaseIfInactive()
		}
	}
	// A timer that is too early stays, since T1 moves with every packet.
	if due, loop := m.floor.Deadline(), m.call.server.loop; !due.IsZero() && (m.due.IsZero() || due.Before(m.due)) {
		m.timer.Stop()
		m.due, m.timer = due, loop.After(due.Sub(loop.Now()), func() {
			m.due = time.Time{}
			m.do(m.floor.Expire(loop.Now()))
		})
	}
}

func (m *medium) send(to *stream, message tbcp.Message) {
	data, err := tbcp.Marshal(m.ssrc, message)
	if err != nil {
		m.call.server.drop(dropUnsent, 1)
		return
	}
	m.report(FloorSent, to, message)
	to.tbcp.send(Floor, data, to.control.Addr)
}

func (m *medium) report(kind EventKind, s *stream, message tbcp.Message) {
	m.call.server.report(Event{kind, m.call.identity, s.participant.user.URI, m.id, message})
}
