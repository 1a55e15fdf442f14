package floor

import "github.com/pocedge/pocedge/tbcp"

// Client is the machine for one participant.
type Client struct {
	Member
	State   ClientState
	SSRC    uint32
	Ended   Sequence          // where its last burst ended
	Revoked tbcp.RevokeReason // what T8 repeats
	Repeats int               // of Revoke, while Unpermitted
	Sending bool              // media has come since the last of those
	Timers  Timers
}

// sessionInitiated is 6.4.5.1.1.
func (f *Floor) sessionInitiated(c *Client, arrival Arrival) {
	f.permissionChanged(c)
	switch {
	case arrival != Caller || c.Plain:
	case c.MaxPriority == tbcp.PriorityNone:
		f.deny(c, tbcp.DenyListenOnly)
	case f.State == Idle:
		if f.requestWhenIdle(c, tbcp.PriorityNormal) {
			return
		}
	case c.Queuing:
		f.enqueue(c, Request{Client: c.ID, Priority: min(c.MaxPriority, tbcp.PriorityHigh)})
	case f.mayPreempt(c.MaxPriority):
		f.sendState(c)
		f.preempt(c)
		return
	}
	f.sendState(c)
}

// permissionChanged is 6.4.5.2.2 and 6.4.5.3.2: a listener follows the general machine.
func (f *Floor) permissionChanged(c *Client) {
	if c.State == ClientIdle || c.State == ClientTaken {
		f.listen(c)
	}
}

func (f *Floor) listen(c *Client) {
	c.State, c.Timers = ClientTaken, Timers{}
	if f.State == Idle {
		c.State = ClientIdle
	}
}

// losePermission ends a turn. Only a burst that was too long earns the wait of 6.4.5.6.1.
func (f *Floor) losePermission(talker *Client) {
	if f.Burst.Highest.Known {
		talker.Ended = f.Burst.Highest
	}
	if f.Burst.Last.Known && !talker.Ended.reached(f.Burst.Last.Number) {
		talker.Ended = f.Burst.Last
	}
	switch {
	case talker.State == ClientReleasing:
	case talker.State == ClientRevoked && talker.Revoked == tbcp.RevokeTooLong:
		talker.State, talker.Timers = Waiting, Timers{T9: f.now.Add(f.Settings.T9)}
	default:
		f.listen(talker)
	}
}

func (f *Floor) receiveRequest(c *Client, m tbcp.Request) {
	priority := min(max(m.Priority, tbcp.PriorityNormal), c.MaxPriority)
	switch {
	case c.State == ClientRevoked, c.State == Unpermitted:
	case c.State == Waiting: // 6.4.5.6.2
		f.deny(c, tbcp.DenyRetryAfter)
	case c.State == Permitted && f.State == Taken: // 6.4.5.4.6
		f.sendGranted(c)
	case priority == tbcp.PriorityNone:
		f.deny(c, tbcp.DenyListenOnly)
	case f.State == Idle: // 6.4.5.2.3
		f.requestWhenIdle(c, priority)
	case f.Burst.Talker == c.ID && len(f.Queue) == 0:
		f.resume(c)
	case f.Burst.Talker != c.ID && f.mayPreempt(priority):
		f.preempt(c)
	case c.Queuing: // 6.4.5.3.3
		r := Request{Client: c.ID, Priority: priority}
		if c.Timestamps {
			r.Time = m.Time
		}
		f.enqueue(c, r)
	case f.position(c) == 0: // one who has pre-empted is only repeating itself
		f.deny(c, tbcp.DenyTaken)
	}
}

// resume serves a talker who presses again while its last burst is still ending.
func (f *Floor) resume(talker *Client) {
	if f.bufferFull() {
		f.deny(talker, tbcp.DenyServerFault)
		return
	}
	f.permit(talker)
}

func (f *Floor) receiveRelease(c *Client, m tbcp.Release) {
	switch c.State {
	case Permitted, ClientRevoked: // 6.4.5.4.2, 6.4.5.5.5
		f.withdraw(c)
		f.talkerRelease(c, m)
	case ClientIdle, ClientTaken, Unpermitted: // 6.4.5.2.4, 6.4.5.3.4, 6.4.5.7.3
		f.withdraw(c)
		if c.State == ClientTaken && c.Queuing && f.Burst.Talker != c.ID {
			f.sendPosition(c)
		} else {
			f.listen(c)
			f.sendState(c)
		}
	}
}

func (f *Floor) receiveMedia(c *Client, p Packet) {
	listening := c.State == ClientIdle || c.State == ClientTaken
	if c.Plain && c.State == ClientIdle && !p.Silent {
		c.SSRC = p.SSRC
		f.receiveRequest(c, tbcp.Request{})
	}
	switch {
	case c.State == Permitted, c.State == ClientRevoked:
		f.talkerMedia(c, p)
	case !c.Plain && c.SSRC == p.SSRC && c.Ended.justPassed(p.Sequence):
		f.emit(Drop{Late, 1}) // reordered or repeated on its way, which is no offence
	case !c.Plain && listening: // 6.4.5.2.5, 6.4.5.3.5, 6.4.5.7.1
		f.emit(Drop{NoPermission, 1})
		c.State, c.Revoked, c.Repeats, c.Sending = Unpermitted, tbcp.RevokeNoPermission, 0, false
		f.sendRevoke(c)
	default:
		f.emit(Drop{NoPermission, 1})
		c.Sending = true
	}
}

// repeatRevoke is 6.4.5.5.2 and 6.4.5.7.2. In the end a client that still sends
// is expelled, and one that has stopped without a Release is forgiven.
func (f *Floor) repeatRevoke(c *Client) {
	switch {
	case c.State == ClientRevoked:
		f.sendRevoke(c)
	case c.Repeats < f.Settings.RevokeRepeats:
		c.Repeats, c.Sending = c.Repeats+1, false
		f.sendRevoke(c)
	case c.Sending:
		f.emit(Expel{c.ID})
	default:
		f.listen(c)
		f.sendState(c)
	}
}

// endWaiting is 6.4.5.6.3.
func (f *Floor) endWaiting(c *Client) {
	f.listen(c)
	if f.State == Idle {
		f.send(c, tbcp.Idle{})
	}
}
