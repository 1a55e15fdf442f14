package probe

import (
	"cmp"
	"context"
	"errors"
	"fmt"

	"github.com/pocedge/pocedge/internal/lab/handset"
	"github.com/pocedge/pocedge/sip"
)

// playToListener plays the script while a second handset listens.
func (r *run) playToListener(ctx context.Context) error {
	listener, err := r.openListener(ctx)
	if err != nil {
		return fmt.Errorf("the listener: %w", err)
	}
	err = r.play(ctx)
	ctx, cancel := context.WithTimeout(ctx, tail)
	defer cancel()
	for err == nil && r.report.PacketsHeard < r.report.PacketsSent {
		e, over := listener.Next(ctx)
		if over != nil {
			break
		}
		err = r.count(e)
	}
	err = cmp.Or(err, listener.Finish(r.count))
	r.report.PacketsLost = max(0, r.report.PacketsSent-r.report.PacketsHeard)
	return err
}

func (r *run) openListener(ctx context.Context) (*handset.Handset, error) {
	plan := handset.Plan{Config: r.Config, Sessions: make([]handset.Preferences, 1)}
	plan.User, plan.Answer = sip.Address{URI: r.Listener}, handset.AnswerAuto
	listener, sessions, err := plan.Open(ctx)
	if err != nil || !r.Calls[0].IsChat() {
		return listener, err
	}
	err = sessions[0].Call(r.Calls[0], nil)
	for e := (handset.Event{}); err == nil && e.Kind != handset.Connected; {
		if e, err = listener.Next(ctx); e.Kind == handset.Failed {
			err = errors.New(e.String())
		}
	}
	if err != nil {
		listener.Close()
		return nil, err
	}
	return listener, nil
}
