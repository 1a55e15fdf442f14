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
		f.preempt(c, Request{Client: c.ID, Priority: c.MaxPriority})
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
	f.noteEnd(talker)
	switch {
	case talker.State == ClientReleasing:
	case talker.State == ClientRevoked && talker.Revoked == tbcp.RevokeTooLong:
		talker.State, talker.Timers = Waiting, Timers{T9: f.now.Add(f.Settings.T9)}
		f.reconsider(talker) // it may have queued again during pending Release
	default:
		f.listen(talker)
	}
}

// noteEnd keeps where a burst ended, by which its stragglers are known.
func (f *Floor) noteEnd(talker *Client) {
	if f.Burst.Highest.Known {
		talker.Ended = f.Burst.Highest
	}
	if f.Burst.Last.Known && !talker.Ended.reached(f.Burst.Last.Number) {
		talker.Ended = f.Burst.Last
	}
}

// update holds a turn or a queued request to what the client may now ask for (6.4.2).
func (f *Floor) update(c *Client, m Member) {
	at := f.position(c)
	outdated := at > 0 && (f.Queue[at-1].Priority > m.MaxPriority || c.Queuing && !m.Queuing)
	if c.Member = m; f.Burst.Talker == c.ID {
		f.Burst.Priority = min(f.Burst.Priority, m.MaxPriority)
	}
	if outdated {
		f.reconsider(c)
	}
}

// reconsider treats a client's queued request, if it has one, as if it came now.
func (f *Floor) reconsider(c *Client) {
	if at := f.position(c); at > 0 {
		queued := f.Queue[at-1]
		f.withdraw(c)
		f.receiveRequest(c, tbcp.Request{Priority: queued.Priority, Time: queued.Time})
	}
}

func (f *Floor) receiveRequest(c *Client, m tbcp.Request) {
	r := Request{Client: c.ID, Priority: min(max(m.Priority, tbcp.PriorityNormal), c.MaxPriority)}
	if c.Timestamps {
		r.Time = m.Time
	}
	switch {
	case c.State == ClientRevoked, c.State == Unpermitted:
	case c.State == Waiting: // 6.4.5.6.2
		f.deny(c, tbcp.DenyRetryAfter)
	case c.State == Permitted && f.State == Taken: // 6.4.5.4.6
		f.sendGranted(c)
	case r.Priority == tbcp.PriorityNone && f.State != Idle && !c.Queuing: // 6.4.5.3.3 item 1
		f.deny(c, tbcp.DenyTaken)
	case r.Priority == tbcp.PriorityNone:
		f.deny(c, tbcp.DenyListenOnly)
	case f.State == Idle: // 6.4.5.2.3
		f.requestWhenIdle(c, r.Priority)
	case f.Burst.Talker == c.ID && len(f.Queue) == 0:
		f.nextTurn(c, r.Priority)
	case f.Burst.Talker != c.ID && f.mayPreempt(r.Priority):
		f.preempt(c, r)
	case c.Queuing: // 6.4.5.3.3
		f.enqueue(c, r)
	case f.position(c) == 0: // one who has pre-empted is only repeating itself
		f.deny(c, tbcp.DenyTaken)
	}
}

// nextTurn serves a talker who presses again while its last burst is still ending.
func (f *Floor) nextTurn(talker *Client, priority tbcp.Priority) {
	if f.bufferFull() {
		f.deny(talker, tbcp.DenyServerFault)
		return
	}
	f.noteEnd(talker)
	f.enterTaken(talker, priority)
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
