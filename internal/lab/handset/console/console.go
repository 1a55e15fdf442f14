// Package console is a handset at a terminal: events scroll by above a line
// that shows who has the floor, and single keys do the rest.
package console

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"io"
	"os"
	"slices"
	"time"

	"golang.org/x/term"

	"github.com/pocedge/pocedge/internal/lab/handset"
)

// console is owned by the goroutine of Run.
type console struct {
	plan   handset.Plan
	screen io.Writer

	lines     []*line
	selected  int
	dialled   *string // what has been typed at the call prompt, while it is open
	lastSpace time.Time
	// finished takes the sequels of requests that wait for the edge.
	finished chan func()
}

// Run works the handset from a terminal until the user quits.
func Run(ctx context.Context, plan handset.Plan, keyboard *os.File, screen io.Writer) (err error) {
	h, sessions, err := plan.Open(ctx)
	if err != nil {
		return err
	}
	c := &console{plan: plan, screen: screen, finished: make(chan func())}
	for i, s := range sessions {
		c.lines = append(c.lines, &line{session: s, preferences: plan.Sessions[i]})
	}
	state, err := term.MakeRaw(int(keyboard.Fd()))
	if err != nil {
		h.Close()
		return err
	}
	defer func() {
		err = cmp.Or(err, h.Finish(c.show))
		fmt.Fprint(screen, clearLine)
		err = cmp.Or(err, term.Restore(int(keyboard.Fd()), state))
	}()

	c.print(fmt.Sprintf("%s at %s", plan.User.URI, plan.Edge))
	c.help()
	for i, target := range plan.Calls {
		c.call(c.lines[i], target)
	}
	return c.serve(ctx, h, keyboard)
}

func (c *console) serve(ctx context.Context, h *handset.Handset, keyboard io.Reader) error {
	ctx, quit := context.WithCancel(ctx)
	events, keys := make(chan handset.Event), make(chan string)
	go readKeys(ctx, keyboard, keys, quit)
	go func() {
		defer close(events)
		for e, err := h.Next(ctx); err == nil; e, err = h.Next(ctx) {
			events <- e
		}
	}()
	var failure error
	for {
		c.drawStatus()
		select {
		case e, open := <-events:
			if !open {
				quit()
				return failure
			}
			if failure = cmp.Or(failure, c.show(e), c.anySessionLeft()); failure != nil {
				quit()
			}
		case typed := <-keys:
			if !c.typed(ctx, typed) {
				quit()
			}
		case sequel := <-c.finished:
			sequel()
		}
	}
}

func (c *console) anySessionLeft() error {
	if slices.ContainsFunc(c.lines, func(l *line) bool { return l.phase != closed }) {
		return nil
	}
	return errors.New("no session is left")
}

func (c *console) show(e handset.Event) error {
	c.print(c.plan.Line(e))
	l := c.lines[e.Session.Number-1]
	l.follow(e)
	if (e.Kind == handset.Ringing || e.Kind == handset.Connected) && c.lines[c.selected].phase == free {
		c.selected = e.Session.Number - 1
	}
	return c.plan.Record(e)
}

// background runs a request that waits for the edge, and then succeeded, if it did.
func (c *console) background(ctx context.Context, request func(context.Context) error, succeeded func()) {
	go func() {
		sequel := succeeded
		if err := request(ctx); err != nil {
			sequel = func() { c.complain(err) }
		}
		select {
		case c.finished <- sequel:
		case <-ctx.Done():
		}
	}()
}
