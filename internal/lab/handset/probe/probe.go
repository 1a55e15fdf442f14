// Package probe runs a handset without a user, and measures what a user would feel.
package probe

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"io"
	"time"

	"github.com/pocedge/pocedge/internal/lab/audio"
	"github.com/pocedge/pocedge/internal/lab/handset"
	"github.com/pocedge/pocedge/sip"
)

// tail is how long the end of a burst may take to come back, as Idle or at the listener.
const tail = 2 * time.Second

// Script is one run: open the sessions, make the calls, send the speech in the
// first of them or else in the first call that comes, listen, and leave.
type Script struct {
	handset.Plan
	Bursts int           // to hear
	Stay   time.Duration // at the least
	// Listener, if set, is a second user whom the probe plays too. Loss is then
	// what that user misses of the speech, its first and last packets included.
	Listener sip.URI

	Timeout  time.Duration // on top of Stay and the length of the speech
	MaxGrant time.Duration // zero for no limit
	MaxLoss  float64       // in percent
}

// run is a script under way.
type run struct {
	Script
	log    io.Writer
	report Report

	calling  map[*handset.Session]bool // Connected is still to come
	talker   *handset.Session
	spoke    bool
	released bool // and the server has said so
}

// Run plays the script and writes its events to log.
func (s Script) Run(ctx context.Context, log io.Writer) (Report, error) {
	ctx, cancel := context.WithTimeout(ctx, s.Timeout+s.Stay+audio.Duration(len(s.Speech)))
	defer cancel()
	r := &run{Script: s, log: log, calling: map[*handset.Session]bool{}}
	var err error
	if s.Listener == "" {
		err = r.play(ctx)
	} else {
		err = r.playToListener(ctx)
	}
	if total := r.report.PacketsHeard + r.report.PacketsLost; total > 0 {
		r.report.LossPercent = new(100 * float64(r.report.PacketsLost) / float64(total))
	}
	return r.report, cmp.Or(err, r.judge())
}

func (r *run) judge() error {
	if grant := r.report.PressToGrant; grant != nil && r.MaxGrant > 0 && *grant > *milliseconds(r.MaxGrant) {
		return fmt.Errorf("the floor took %.1f ms, more than %s", *grant, r.MaxGrant)
	}
	if loss := r.report.LossPercent; loss != nil && *loss > r.MaxLoss {
		return fmt.Errorf("%.1f%% of the speech was lost, more than %g%%", *loss, r.MaxLoss)
	}
	return nil
}

func (r *run) play(ctx context.Context) (err error) {
	began := time.Now()
	h, sessions, err := r.Open(ctx)
	if err != nil {
		return err
	}
	defer func() { err = cmp.Or(err, h.Finish(r.note)) }()
	r.report.Open = milliseconds(time.Since(began))
	fmt.Fprintf(r.log, "%s  ready as %s at %s\n", time.Now().Format(handset.TimeLayout), r.User.URI, r.Edge)
	stay, cancel := context.WithTimeout(ctx, r.Stay)
	defer cancel()

	for i, target := range r.Calls {
		var speech []int16
		if i == 0 && len(r.Speech) > 0 {
			speech, r.talker = r.Speech, sessions[0]
		}
		if err := sessions[i].Call(target, speech); err != nil {
			return err
		}
		r.calling[sessions[i]] = true
	}
	if err := r.follow(ctx, h, func() bool { return r.awaited() == "" }); err != nil {
		if errors.Is(err, context.DeadlineExceeded) {
			return fmt.Errorf("timed out waiting for %s", r.awaited())
		}
		return err
	}
	if err := r.linger(ctx, stay, h); err != nil {
		return err
	}
	for _, s := range sessions {
		if err := s.Leave(ctx); err != nil {
			return fmt.Errorf("cannot leave the call: %w", err)
		}
	}
	return nil
}

// linger waits for the server to take the end of the speech, and for Stay to pass.
func (r *run) linger(ctx, stay context.Context, h *handset.Handset) (err error) {
	if r.spoke {
		ctx, cancel := context.WithTimeout(ctx, tail)
		defer cancel()
		err = r.follow(ctx, h, func() bool { return r.released })
	}
	if err == nil || errors.Is(err, context.DeadlineExceeded) {
		err = r.follow(stay, h, func() bool { return false })
	}
	if errors.Is(err, context.DeadlineExceeded) {
		return nil
	}
	return err
}
