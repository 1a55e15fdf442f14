package demo

import (
	"context"
	"fmt"
	"time"

	"github.com/pocedge/pocedge/internal/lab/handset"
)

// talkPackets is how long somebody talks before the next thing happens, in packets of 20 ms.
const talkPackets = 40

// scenario is the script, and what came of it. Its steps do nothing once one has
// failed, so that the scenes read straight through.
type scenario struct {
	Options
	wire  *wire
	edge  *edge
	users []*user

	ctx     context.Context
	err     error
	turns   []turn
	edgeLog string
}

func (s *scenario) play(ctx context.Context) error {
	s.ctx = ctx
	ann, bob, carol := s.users[0], s.users[1], s.users[2]

	s.scene("Each handset opens a session. No controlling server is involved yet")
	for _, u := range s.users {
		u.session = s.open(u, handset.Preferences{})
	}

	s.scene("Ann calls the crew. Carol's Connect is lost, and timer T15 repeats it")
	s.do(func() error { return ann.session.Call(handset.Target{group}, ann.voice) })
	s.await(ann, handset.Granted)
	s.cue(ann, bob, carol)
	s.await(bob, handset.Connected)
	s.await(carol, handset.Connected)

	s.scene("Bob presses while Ann talks. He is queued, and gets the floor when she lets go")
	s.press(bob, handset.Queued)
	s.letSpeak(ann)
	s.release(ann, bob, carol)
	s.await(bob, handset.Granted)
	s.cue(bob, ann, carol)
	s.letSpeak(bob)

	s.scene("Carol has the right to pre-empt, and takes the floor from Bob")
	s.press(carol, handset.Granted)
	s.turnEnds(bob, ann, carol)
	s.cue(carol, ann, bob)
	s.letSpeak(carol)
	s.release(carol, ann, bob)
	s.await(carol, handset.Idle)

	s.scene("Bob leaves the call and keeps his session. Carol opens a second, primary one")
	s.leave(bob)
	primary := s.open(carol, handset.Preferences{Primary: true})
	s.interrupt(ann, bob, carol, primary)

	s.scene("Ann leaves, which ends the call")
	s.leave(ann)
	s.await(carol, handset.Ended)

	s.scene("The handsets close their sessions")
	return s.err
}

// interrupt has Bob's call to Carol cut into Ann's turn. Each end of the cut lies after the packets
// that had passed the edge before its cause, and before those that the controller sends after its effect.
func (s *scenario) interrupt(ann, bob, carol *user, primary *handset.Session) {
	s.scene("Ann talks to Carol, until Bob calls Carol's primary session")
	var cut cut
	passedOn := s.wire.countSpeech(ann.name, controllerColumn)
	heard := s.wire.countHeard(ann.name, carol.column)
	s.press(ann, handset.Granted)
	s.cue(ann, carol)
	s.letSpeak(ann)

	cut.earliestStart = heard()
	s.do(func() error { return bob.session.Call(handset.Target{carol.uri()}, bob.voice) })
	s.awaitIn(carol, primary, handset.Taken)
	heardBob := s.wire.countHeard(bob.name, carol.column)
	s.cue(bob, carol)
	s.until("Bob's speech does not reach Carol", func() bool { return heardBob() > 0 })
	cut.latestStart = passedOn()
	s.letSpeak(bob)
	cut.earliestEnd = passedOn() // these reach the edge before Bob's last word, which the scenario waits for
	s.release(bob, carol)
	s.awaitIn(carol, primary, handset.Idle)

	s.scene("Bob hangs up, and Carol hears Ann again")
	s.leave(bob)
	s.awaitIn(carol, primary, handset.Ended)
	s.letEdgeFinish()
	cut.latestEnd = passedOn()
	s.letSpeak(ann)
	s.release(ann, carol)
	s.await(carol, handset.Idle)
	if s.err == nil {
		s.turns[len(s.turns)-1].cut = &cut
	}
}

func (s *scenario) do(step func() error) {
	if s.err == nil {
		if err := step(); err != nil {
			s.err = fmt.Errorf("the story stopped: %w", err)
		}
	}
}

func (s *scenario) scene(title string) {
	if s.err == nil {
		s.wire.heading(title)
	}
}

func (s *scenario) open(u *user, preferences handset.Preferences) (session *handset.Session) {
	s.do(func() (err error) {
		session, err = u.handset.Open(s.ctx, preferences)
		return err
	})
	return session
}

func (s *scenario) awaitIn(u *user, session *handset.Session, kind handset.Kind) (e handset.Event) {
	s.do(func() (err error) {
		e, err = u.await(s.ctx, session, kind)
		return err
	})
	return e
}

func (s *scenario) await(u *user, kind handset.Kind) handset.Event {
	return s.awaitIn(u, u.session, kind)
}

func (s *scenario) press(u *user, outcome handset.Kind) {
	s.do(func() error { return u.session.Press(u.voice) })
	s.await(u, outcome)
}

// until waits for something that no handset announces.
func (s *scenario) until(fault string, done func() bool) {
	s.do(func() error {
		for !done() {
			select {
			case <-time.After(5 * time.Millisecond):
			case <-s.ctx.Done():
				return fmt.Errorf("%s: %w", fault, s.ctx.Err())
			}
		}
		return nil
	})
}

// letEdgeFinish asks the edge something that it answers in turn, and so after the event that it is handling.
func (s *scenario) letEdgeFinish() {
	s.do(func() error {
		_, err := s.edge.admin.Get(s.ctx, "/readyz")
		return err
	})
}

// cue lets a talker begin once the listeners know of it. One who is still joining would miss the first word.
func (s *scenario) cue(talker *user, listeners ...*user) {
	for _, listener := range listeners {
		s.until(listener.name+" is not told that "+talker.name+" has the floor", func() bool {
			return s.wire.announcedTo(listener.column) == talker.uri()
		})
	}
	talker.cued.Store(true)
}

// letSpeak waits until the controller has talkPackets more from the talker.
func (s *scenario) letSpeak(talker *user) {
	arrived := s.wire.countSpeech(talker.name, edgeColumn)
	s.until(talker.name+"'s speech does not reach the controller", func() bool { return arrived() >= talkPackets })
}

func (s *scenario) release(talker *user, listeners ...*user) {
	if s.err == nil {
		talker.session.Release()
	}
	s.turnEnds(talker, listeners...)
}

// turnEnds waits for the last word too, which travels apart from what would end the call.
func (s *scenario) turnEnds(talker *user, listeners ...*user) {
	sent := s.await(talker, handset.Spoke).Burst
	talker.cued.Store(false)
	s.turns = append(s.turns, turn{talker: talker, sent: sent, listeners: listeners})
	for _, listener := range listeners {
		s.until("the end of "+talker.name+"'s speech does not reach "+listener.name, func() bool {
			return len(sent.Packets) == 0 || s.wire.reached(listener.column, talker.name, sent.Packets[len(sent.Packets)-1].Timestamp)
		})
	}
}

func (s *scenario) leave(u *user) {
	s.do(func() error { return u.session.Leave(s.ctx) })
}
