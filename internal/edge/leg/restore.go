package leg

import (
	"math/rand/v2"
	"time"
)

const (
	// CSeqJump passes any number that was used but, with the store failing, not stored.
	CSeqJump = 1000
	// refreshGrace is the least, and twice it the most, that a session timer has left after a restart.
	refreshGrace = 30 * time.Second
)

// Restore makes a leg, which has its Record, Side, Ports, Role and State, go on after a restart.
// Whatever request was open is forgotten.
func (l *Machine) Restore(hasPorts bool) {
	if hasPorts {
		l.portState = portsOpen
	}
	if l.shareAnswer(); l.State != Confirmed {
		return
	}
	l.Dialog.LocalCSeq += CSeqJump
	l.listen()
	left := l.RefreshDue.Sub(l.now())
	if left < refreshGrace { // spread, after a long absence
		left = refreshGrace + rand.N(refreshGrace)
	}
	l.startTimer(left)
}
