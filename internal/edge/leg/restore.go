package leg

import (
	"math/rand/v2"
	"time"
)

// This file makes a leg again from its Record, Side, Ports, Role and State.

const (
	// CSeqJump passes any number that was used but, with the store failing, not stored.
	CSeqJump = 1000
	// refreshGrace is the least, and twice it the most, that a session timer has left after a restart.
	refreshGrace = 30 * time.Second
)

// Restore makes a leg go on after a restart. Whatever request was open is forgotten. JumpCSeq must come before it sends one.
func (l *Machine) Restore(hasPorts bool) {
	if hasPorts {
		l.portState = portsOpen
	}
	if l.State != Confirmed {
		return
	}
	l.listen()
	if l.runTimer(); l.RefreshDue.Sub(l.now()) < refreshGrace { // spread, after a long absence
		l.startTimer(refreshGrace + rand.N(refreshGrace))
	}
}

// JumpCSeq passes the numbers that the last process may have used. Unlike Restore it always changes the Record.
func (l *Machine) JumpCSeq() {
	if l.State == Confirmed {
		l.Dialog.LocalCSeq += CSeqJump
	}
}

// AtRest reports whether the leg's Record says all that there is to know of it, so that Wake could make it again.
func (l *Machine) AtRest() bool {
	timer, retries := l.Refresh.timer()
	return !l.Busy() && l.HasPorts() && !l.Unresponsive && l.timer == timer && l.refreshRetries == retries && l.Refresh.raises == 0
}

// Wake makes a leg what it was when it was last AtRest. It has no effect.
func (l *Machine) Wake() {
	l.portState = portsOpen
	l.runTimer()
}

func (l *Machine) runTimer() { l.timer, l.refreshRetries = l.Refresh.timer() }
