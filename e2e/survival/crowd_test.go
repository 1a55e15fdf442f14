package survival

import (
	"context"
	"errors"
	"math/rand/v2"
	"sync"
	"sync/atomic"

	"golang.org/x/sync/errgroup"

	"github.com/pocedge/pocedge/sip"
)

// crowd is subscribers who open sessions, make calls of every kind, talk and hang up, as fast as they can.
type crowd struct {
	lab     *lab
	group   *errgroup.Group
	failed  context.Context
	crashes bool // whether a BYE may die with the edge
	// left is how many more calls may begin.
	left, completed, interrupted atomic.Int64

	mu              sync.Mutex
	standing, ended []*dialog // sessions
}

// idleSessions is how many each subscriber keeps beside the one in use.
const idleSessions = 4

func (l *lab) crowd(subscribers, calls int, crashes bool) *crowd {
	c := &crowd{lab: l, crashes: crashes}
	c.group, c.failed = errgroup.WithContext(l.Context())
	c.left.Store(int64(calls))
	l.handsets.retryOn503()
	l.servers.retryOn503()
	for i := range subscribers {
		s, random := l.subscriber(), rand.New(rand.NewPCG(*seed, uint64(i)))
		c.group.Go(func() error { return c.work(s, random) })
	}
	return c
}

func (c *crowd) work(s *subscriber, random *rand.Rand) error {
	var standing, ended []*dialog
	for c.failed.Err() == nil && c.left.Add(-1) >= 0 {
		if len(standing) == 0 || random.IntN(2) == 0 {
			session, err := s.open()
			if err != nil {
				return err
			}
			standing = append(standing, session)
		}
		if err := c.call(s, standing[len(standing)-1], random); err != nil {
			return err
		}
		if oldest := standing[0]; len(standing) > idleSessions+1 {
			if err := errors.Join(oldest.stands(), oldest.bye()); err != nil {
				return err
			}
			standing, ended = standing[1:], append(ended, oldest)
		}
	}
	c.mu.Lock()
	defer c.mu.Unlock()
	c.standing, c.ended = append(c.standing, standing...), append(c.ended, ended...)
	return nil
}

func (c *crowd) call(s *subscriber, session *dialog, random *rand.Rand) (err error) {
	var made call
	switch random.IntN(5) {
	case 0:
		made, err = s.callOnDemand()
	case 1, 2:
		made, err = s.callIn(session)
	default:
		made, err = s.callOut(session)
	}
	if errors.Is(err, errInterrupted) {
		c.interrupted.Add(1)
		_, err = session.request(sip.Refer, "", leaving(session)) // in case the Disconnect was an earlier call's
		return err
	}
	if err == nil {
		err = made.works()
	}
	switch {
	case err != nil:
	case random.IntN(2) == 0:
		err = made.core.bye()
	case c.crashes:
		err = made.leave()
	default:
		err = made.hangUp()
	}
	c.completed.Add(1)
	return err
}

// finish waits for the last call, checks that the edge has exactly the sessions
// that were answered and not ended, besides others, and ends those.
func (c *crowd) finish(others int) {
	l := c.lab
	l.Helper()
	must(l, c.group.Wait())
	l.awaitMetric(sessions, len(c.standing)+others)
	var checks errgroup.Group
	checks.SetLimit(64)
	for _, session := range c.ended {
		checks.Go(func() error { return session.expect(sip.StatusNoSuchCall, sip.Options) })
	}
	for _, session := range c.standing {
		checks.Go(func() error { return session.expect(sip.StatusOK, sip.Bye) })
	}
	must(l, checks.Wait())
}
