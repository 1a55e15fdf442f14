package probe

import (
	"context"
	"errors"
	"fmt"

	"github.com/pocedge/pocedge/internal/lab/audio"
	"github.com/pocedge/pocedge/internal/lab/handset"
)

// follow takes events until done, or until one of them spoils the run.
func (r *run) follow(ctx context.Context, h *handset.Handset, done func() bool) error {
	for !done() {
		e, err := h.Next(ctx)
		if err == nil {
			err = errors.Join(r.note(e), r.react(e))
		}
		if err != nil {
			return err
		}
	}
	return nil
}

// awaited names what the script still needs, or is empty.
func (r *run) awaited() string {
	switch {
	case len(r.calling) > 0:
		return "the call to connect"
	case len(r.Speech) > 0 && r.talker == nil:
		return "a call to talk in"
	case len(r.Speech) > 0 && !r.spoke:
		return "the floor"
	case r.report.BurstsHeard < r.Bursts:
		return fmt.Sprintf("burst %d of %d", r.report.BurstsHeard+1, r.Bursts)
	}
	return ""
}

// note logs and measures an event of the probe's own handset.
func (r *run) note(e handset.Event) error {
	fmt.Fprintln(r.log, r.Line(e))
	switch {
	case e.Kind == handset.Connected && r.calling[e.Session] && e.Session.Number == 1:
		r.report.Connect = milliseconds(e.Wait)
	case e.Kind == handset.Granted:
		r.report.PressToGrant = milliseconds(e.Wait)
	case e.Kind == handset.Spoke:
		r.report.PacketsSent += len(e.Burst.Packets)
	case r.Listener == "":
		return r.count(e)
	}
	return nil
}

func (r *run) count(e handset.Event) error {
	if e.Kind == handset.Heard {
		r.report.BurstsHeard++
		r.report.PacketsHeard += len(e.Burst.Packets)
		r.report.PacketsLost += e.Burst.Lost()
	}
	return r.Record(e)
}

func (r *run) react(e handset.Event) error {
	switch e.Kind {
	case handset.Ringing:
		_ = e.Session.Accept() // fails only if the caller has given up
	case handset.Connected:
		delete(r.calling, e.Session)
		if len(r.Speech) > 0 && r.talker == nil {
			r.talker = e.Session
			return e.Session.Press(r.Speech)
		}
	case handset.Spoke:
		if r.spoke = true; e.Burst.Duration() < audio.Duration(len(r.Speech)) {
			return errors.New("the speech was cut short")
		}
	case handset.Idle, handset.Taken, handset.Ended:
		if e.Kind == handset.Ended && e.Session == r.talker && !r.spoke {
			return errors.New("the call ended before the floor was granted")
		}
		r.released = r.released || r.spoke && e.Session == r.talker
	case handset.Failed, handset.Denied, handset.Revoked, handset.Closed:
		return errors.New(e.String())
	}
	return nil
}
