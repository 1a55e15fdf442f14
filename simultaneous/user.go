// Package simultaneous decides which of a user's calls is heard.
//
// The order is: the call in which the user holds the floor; the locked call;
// the primary call while it has speech; the current conversation until it has
// been quiet for the hold time; the next call with speech.
//
// The machine does no I/O. Each event is a method that takes the time and
// returns the verdicts that changed, to be set as the calls' media gates in the
// order given. After every event the caller arms one timer for [User.Deadline].
package simultaneous

import (
	"slices"
	"time"

	"github.com/pocedge/pocedge/tbcp"
)

// CallID tells one user's calls apart. It is never empty.
type CallID string

// Verdict is what becomes of the media that a call sends toward the user.
type Verdict uint8

const (
	// Muted media is dropped and raises no event.
	Muted Verdict = iota + 1
	// Watch means that media is buffered and reported to [User.Speech]. It marks
	// a call that would be heard the moment it had speech, so that a switch loses
	// nothing even when RTP overtakes Taken.
	Watch
	// Heard media is relayed and raises no event.
	Heard
)

func (v Verdict) String() string {
	switch v {
	case Muted:
		return "Muted"
	case Watch:
		return "Watch"
	case Heard:
		return "Heard"
	}
	return "undecided"
}

// Change is a call's new verdict.
type Change struct {
	Call    CallID
	Verdict Verdict
}

// Preferences are the SDP parameters poc_sess_priority and poc_lock.
type Preferences struct {
	Primary, Locked bool
}

// Activity is when a call last carried RTP; a zero time means never.
type Activity struct {
	ToUser, FromUser time.Time
}

// Call is what the machine remembers of one call.
type Call struct {
	ID CallID
	Preferences
	Verdict Verdict
	Talking bool      // the user holds the floor
	Burst   bool      // someone else does
	Began   time.Time // when either of these started
	Active  time.Time // the latest sign of speech
}

// User is the machine for one user. It is plain data, ready when zero, and
// changed only through its methods. It may be dropped once Calls is empty.
type User struct {
	// Hold is how long a quiet conversation keeps the others out, 200 ms at least.
	Hold  time.Duration
	Calls []Call
	// Current is the call being heard; empty while all are quiet.
	Current CallID
	// Deadline is when [User.Expire] is due, which may be at once. It is zero
	// when no timer is needed: with one call, under a lock, or in silence.
	Deadline time.Time
}

// Add brings in a call. Adding a known call only sets its preferences.
func (u *User) Add(now time.Time, id CallID, p Preferences) []Change {
	if u.call(id) == nil {
		u.Calls = append(u.Calls, Call{ID: id})
	}
	return u.Prefer(now, id, p)
}

// Remove forgets a call. No verdict is returned for it.
func (u *User) Remove(now time.Time, id CallID) []Change {
	u.Calls = slices.DeleteFunc(u.Calls, func(c Call) bool { return c.ID == id })
	return u.decide(now)
}

// Prefer sets a call's preferences. It takes the place of any other primary or
// locked call. Report only what the user changed: a session refresh that
// repeats an old preference would take the place back.
func (u *User) Prefer(now time.Time, id CallID, p Preferences) []Change {
	c := u.call(id)
	if c == nil {
		return nil
	}
	for i := range u.Calls {
		other := &u.Calls[i]
		other.Primary = other.Primary && !p.Primary
		other.Locked = other.Locked && !p.Locked
	}
	c.Preferences = p
	return u.decide(now)
}

// Floor notes a message on a call's speech floor, in either direction.
// Types that say nothing about who is talking are ignored.
func (u *User) Floor(now time.Time, id CallID, message tbcp.Type) []Change {
	c := u.call(id)
	if c == nil {
		return nil
	}
	switch message {
	case tbcp.TypeGranted:
		c.userTalks(now)
	case tbcp.TypeTaken, tbcp.TypeTakenAckWanted:
		c.otherTalks(now)
	case tbcp.TypeIdle:
		// Idle is repeated through a silence, and only the first ends a burst.
		if c.Talking || c.Burst {
			c.Talking, c.Burst, c.Active = false, false, now
		}
	case tbcp.TypeRelease, tbcp.TypeRevoke, tbcp.TypeDeny:
		if c.Talking {
			c.Talking, c.Active = false, now
		}
	default:
		return nil
	}
	return u.decide(now)
}

// Speech notes RTP toward the user on a call under [Watch], which is then heard.
func (u *User) Speech(now time.Time, id CallID) []Change {
	c := u.call(id)
	if c == nil || c.Talking {
		return nil
	}
	c.otherTalks(now)
	return u.decide(now)
}

// Expire handles the deadline. Relayed and dropped packets raise no events, so
// it asks lastSeen about each call before it takes any of them for quiet.
// Calling it early does no harm.
func (u *User) Expire(now time.Time, lastSeen func(CallID) Activity) []Change {
	for i := range u.Calls {
		c := &u.Calls[i]
		c.catchUp(now, lastSeen(c.ID))
		if now.Sub(c.Active) >= u.hold() {
			c.Burst = false
			if c.ID == u.Current {
				u.Current = ""
			}
		}
	}
	return u.decide(now)
}

func (u *User) call(id CallID) *Call {
	return u.find(func(c *Call) bool { return c.ID == id })
}

func (u *User) find(match func(*Call) bool) *Call {
	for i := range u.Calls {
		if match(&u.Calls[i]) {
			return &u.Calls[i]
		}
	}
	return nil
}

func (c *Call) userTalks(now time.Time) {
	if !c.Talking {
		c.Began = now
	}
	c.Talking, c.Burst, c.Active = true, false, now
}

func (c *Call) otherTalks(now time.Time) {
	if !c.Burst {
		c.Began = now
	}
	c.Talking, c.Burst, c.Active = false, true, now
}

// catchUp learns from packets what lost floor messages would have said.
func (c *Call) catchUp(now time.Time, seen Activity) {
	if c.Talking {
		if seen.FromUser.After(c.Active) {
			c.Active = seen.FromUser
		}
		c.Talking = now.Sub(c.Active) < floorLapse
	}
	if !c.Talking && seen.ToUser.After(c.Active) {
		c.otherTalks(seen.ToUser)
	}
}
