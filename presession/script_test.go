package presession

import (
	"testing"
	"time"

	"github.com/pocedge/pocedge/internal/testkit/script"
	"github.com/pocedge/pocedge/tbcp"
)

var testTimers = Timers{T15: time.Second, T16: 2 * time.Second, Attempts: 4}

func TestScripts(t *testing.T) {
	script.Run(t, "testdata/*.txt", func(*testing.T) script.Machine {
		p := player{machine: Machine{Timers: testTimers}, now: time.Unix(0, 0)}
		return p.play
	})
}

type player struct {
	machine Machine
	now     time.Time
}

func (p *player) play(e script.Event) []string {
	before := p.machine
	effects, err := p.apply(e)
	if err != nil {
		return script.Line("refuse")
	}
	var said []string
	for _, effect := range effects {
		text := effect.String()
		if effect == SendConnect {
			text += " " + p.machine.Connect.SessionIdentity
		}
		said = append(said, text)
	}
	if was := running(before); was != "" && was != running(p.machine) {
		said = append(said, "stop "+was)
	}
	if is := running(p.machine); is != "" && (is != running(before) || !p.machine.Deadline.Equal(before.Deadline)) {
		said = append(said, "start "+is)
	}
	if p.machine.State != before.State {
		said = append(said, "enter "+p.machine.State.String())
	}
	return script.Line(said...)
}

func running(m Machine) string {
	if m.Deadline.IsZero() {
		return ""
	}
	return map[State]string{InUse: "T15", Releasing: "T16"}[m.State]
}

func (p *player) apply(e script.Event) ([]Effect, error) {
	m, connect := &p.machine, tbcp.Connect{SessionIdentity: e.Options["call"]}
	switch e.Verb {
	case "refer":
		return m.Refer()
	case "answered":
		return m.Answered(p.now, connect), nil
	case "invite":
		if e.Options["answer"] == "manual" {
			return m.InviteManual()
		}
		return m.Invite(p.now, connect)
	case "accepted":
		return m.Accepted(), nil
	case "ack":
		of := map[string]tbcp.Type{"Connect": tbcp.TypeConnect, "Disconnect": tbcp.TypeDisconnect, "Taken": tbcp.TypeTakenAckWanted}
		reasons := map[string]tbcp.AckReason{"busy": tbcp.AckBusy, "not-accepted": tbcp.AckNotAccepted}
		return m.Ack(p.now, tbcp.Ack{Of: of[e.Word(0)], Reason: reasons[e.Options["reason"]]}), nil
	case "leave":
		return m.Leave(), nil
	case "core-released":
		return m.CoreReleased(p.now), nil
	case "stop":
		return m.Stop(), nil
	case "after":
		p.now = p.now.Add(e.Duration())
		return m.Expire(p.now), nil
	}
	e.Fail()
	return nil, nil
}
