package simultaneous

import "time"

const (
	// minHold outlasts the gap between two packets of a burst, AMR's silence frames included.
	minHold = 200 * time.Millisecond
	// floorLapse is the largest T1: by then a controlling server has taken the
	// floor back from a silent user, whether or not its Idle arrived.
	floorLapse = 6 * time.Second
	// burstGap is how recent a sign of speech must be to switch to its call. A
	// burst with older news is left to Watch, which finds it by its next packet.
	burstGap = 500 * time.Millisecond
)

// decide selects a call and returns the verdicts that differ from before. The
// gate that opens comes last, so that two are never open together.
func (u *User) decide(now time.Time) []Change {
	heard := u.choose(now)
	u.Current, u.Deadline = "", u.deadline(now, heard)
	if heard != nil {
		u.Current = heard.ID
	}
	var changes []Change
	set := func(c *Call, v Verdict) {
		if c.Verdict != v {
			c.Verdict = v
			changes = append(changes, Change{c.ID, v})
		}
	}
	for i := range u.Calls {
		switch c := &u.Calls[i]; {
		case c == heard:
		case heard == nil, c.Primary && !heard.Talking && !heard.Locked:
			set(c, Watch)
		default:
			set(c, Muted)
		}
	}
	if heard != nil {
		set(heard, Heard)
	}
	return changes
}

// choose returns the call to be heard, or nil when any call with speech may be.
func (u *User) choose(now time.Time) *Call {
	if len(u.Calls) == 1 {
		return &u.Calls[0]
	}
	hasSpeech := func(c *Call) bool { return c.Burst && now.Sub(c.Active) < min(burstGap, u.hold()) }
	var lastGranted, longestWaiting *Call
	for i := range u.Calls {
		c := &u.Calls[i]
		if c.Talking && (lastGranted == nil || !c.Began.Before(lastGranted.Began)) {
			lastGranted = c
		}
		if hasSpeech(c) && (longestWaiting == nil || c.Began.Before(longestWaiting.Began)) {
			longestWaiting = c
		}
	}
	for _, c := range []*Call{
		lastGranted,
		u.find(func(c *Call) bool { return c.Locked }),
		u.find(func(c *Call) bool { return c.Primary && hasSpeech(c) }),
		u.call(u.Current),
	} {
		if c != nil {
			return c
		}
	}
	return longestWaiting
}

// deadline is the earliest time at which the heard call could lose its place
// without an event.
func (u *User) deadline(now time.Time, heard *Call) time.Time {
	var due time.Time
	switch {
	case heard == nil, len(u.Calls) == 1:
		return time.Time{}
	case heard.Talking:
		due = heard.Active.Add(floorLapse)
	case heard.Locked:
		return time.Time{}
	default:
		due = heard.Active.Add(u.hold())
	}
	if due.Before(now) {
		return now
	}
	return due
}

func (u *User) hold() time.Duration { return max(u.Hold, minHold) }
