package legtest

import (
	"fmt"
	"os"
	"slices"
	"strconv"
	"strings"
	"testing"
	"time"

	"github.com/pocedge/pocedge/internal/edge/leg"
	"github.com/pocedge/pocedge/internal/testkit/script"
	"github.com/pocedge/pocedge/sip"
)

// Subject is the machine under test. It gets what the edge would bring it.
type Subject interface {
	// Stray takes a request that belongs to no leg.
	Stray(in *leg.Inbound, line script.Event) error
	Request(l *leg.Machine, in *leg.Inbound) error
	Prack(early *leg.EarlyDialog, in *leg.Inbound) error
	Response(l *leg.Machine, out *leg.Outbound, res *sip.Response)
	Ack(l *leg.Machine, ack *sip.Request)
	Cancel(l *leg.Machine, in *leg.Inbound, reason sip.Headers)
	Deadline() time.Time
	Expire()

	// Do plays a line that the Stage does not know, and CarryOut an effect.
	Do(line script.Event)
	CarryOut(effect leg.Effect)
	// Report says what else the event has changed, after its effects.
	Report()
}

// Stage is all that surrounds a Subject during one case.
type Stage struct {
	t       *testing.T
	subject Subject
	step    *leg.Step

	peers  []*peer
	legs   map[sip.DialogID]*leg.Machine
	pracks map[leg.PrackID]*leg.EarlyDialog
	room   int
	shown  []string
	said   []string
}

// NewStage returns the stage for a subject whose effects go to step.
func NewStage(t *testing.T, subject Subject, step *leg.Step) *Stage {
	s := &Stage{t: t, subject: subject, step: step, room: 100}
	s.shown = []string{"Reason", "Require", "Event", "Subscription-State", "RSeq", "RAck", "Retry-After", "Refer-Sub"}
	step.Now = time.Unix(1e9, 0)
	for _, name := range peerNames {
		s.peers = append(s.peers, &peer{name: name, flow: FlowTo(name)})
	}
	s.Restart()
	return s
}

// Restart forgets what a process has only in memory.
func (s *Stage) Restart() {
	s.legs, s.pracks = map[sip.DialogID]*leg.Machine{}, map[leg.PrackID]*leg.EarlyDialog{}
	for _, p := range s.peers {
		p.clients, p.servers = nil, nil
	}
}

// Say adds to the arrow of the event that is being played.
func (s *Stage) Say(format string, args ...any) {
	s.said = append(s.said, fmt.Sprintf(format, args...))
}

// Shows reports whether the case has asked to see something.
func (s *Stage) Shows(what string) bool { return slices.Contains(s.shown, what) }

// Play is the script.Machine.
func (s *Stage) Play(line script.Event) []string {
	name, _, _ := strings.Cut(line.Verb, "/")
	switch i := slices.Index(peerNames, name); {
	case i >= 0:
		s.hear(s.peers[i], line)
	case line.Verb == "after":
		return s.advance(line.Duration())
	case line.Verb == "given":
		s.replay(line)
	case line.Verb == "show":
		s.shown = append(s.shown, line.Words...)
	case line.Verb == "room":
		s.room, _ = strconv.Atoi(line.Word(0))
	default:
		s.subject.Do(line)
	}
	return append(s.finish(), s.advance(0)...)
}

func (s *Stage) finish() []string {
	s.Flush()
	s.subject.Report()
	said := s.said
	s.said = nil
	return script.Line(said...)
}

// advance fires each deadline at its time. It fails a subject that the edge would
// wake for ever, and one that acts when the timer of another machine wakes it.
func (s *Stage) advance(d time.Duration) (arrows []string) {
	const maxAtOnce = 2 // a call takes its silent branches one at a time
	end, atOnce := s.step.Now.Add(d), 0
	for due := s.subject.Deadline(); !due.IsZero() && !due.After(end); due = s.subject.Deadline() {
		if due.After(s.step.Now) {
			s.step.Now, atOnce = due, 0
		}
		if atOnce++; atOnce > maxAtOnce {
			s.t.Fatalf("a deadline stays due after Expire, following %q", arrows)
		}
		s.subject.Expire()
		arrows = append(arrows, s.finish()...)
	}
	s.step.Now = end
	due := s.subject.Deadline()
	s.subject.Expire()
	if did := s.finish(); did != nil || !due.Equal(s.subject.Deadline()) {
		s.t.Fatalf("Expire acted with no deadline due: %q", did)
	}
	return arrows
}

func (s *Stage) replay(given script.Event) {
	text, err := os.ReadFile("testdata/given.txt")
	_, body, found := strings.Cut(string(text), "== "+strings.Join(given.Words, " ")+"\n")
	if err != nil || !found {
		given.Fail()
	}
	body, _, _ = strings.Cut(body, "\n\n")
	for line := range strings.Lines(body) {
		if fields := strings.Fields(line); fields[0] != "→" {
			given.Verb, given.Words, given.Options = fields[0], nil, map[string]string{}
			for _, field := range fields[1:] {
				if key, value, ok := strings.Cut(field, "="); ok {
					given.Options[key] = value
				} else {
					given.Words = append(given.Words, field)
				}
			}
			s.Play(given)
		}
	}
}
