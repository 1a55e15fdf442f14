package edge

import (
	"time"

	"github.com/pocedge/pocedge/internal/edge/call"
	"github.com/pocedge/pocedge/internal/edge/leg"
	"github.com/pocedge/pocedge/proxy"
	"github.com/pocedge/pocedge/sip"
)

// This file is the requests that come just after a restart.

// resumeWindow is how long a peer repeats an INVITE (RFC 3261 timer B).
const resumeWindow = 32 * time.Second

// fetchSender reads the user that a handset's request may be from, if that is still in the store only. It proves nothing.
func (s *side) fetchSender(r *sip.Request) {
	if e := s.edge; s.name == proxy.Access && e.journal.HasUnread() {
		if e.find(r.From.URI.AOR()); s.leg(r.DialogID()) == nil {
			if id := e.journal.Alias(r.DialogID()); id != "" {
				e.find(id)
			}
		}
	}
}

// setAlias lets fetchSender find a session that does not name its user.
func (u *user) setAlias(s *call.Session, id sip.URI) {
	if d := &s.Leg.Dialog; d.Remote.URI.AOR() != u.id {
		u.edge.journal.SetAlias(d.ID(), id)
	}
}

// awaitLoad puts aside a request in a dialog that may yet be an unread user's, since a peer can change its From.
func (s *side) awaitLoad(tx *sip.ServerTx) error {
	parked := s.edge.journal.Park(func() {
		if tx.Answered() { // cancelled
			return
		}
		if err := s.dispatchInDialog(tx); err != nil {
			s.refuse(tx, err)
		}
	})
	if !parked {
		return overloaded()
	}
	return nil
}

func (e *Edge) expectRepeat(l *call.Leg) {
	if s, id := e.side(l.Side.Name), l.Dialog.ID(); s.resumed != nil && l.State == leg.Confirmed {
		s.resumed[sip.DialogID{CallID: id.CallID, RemoteTag: id.RemoteTag}] = id
	}
}

func (e *Edge) forgetRestart() { e.access.resumed, e.core.resumed = nil, nil }

// resumedDialog finds a dialog for a while after a restart.
func (s *side) resumedDialog(id sip.DialogID) *sip.Dialog {
	if s.resumed == nil {
		return nil
	} else if l := s.leg(id); l != nil {
		return &l.Dialog
	}
	return nil
}

// adoptRepeat makes a re-INVITE of the repeated INVITE that made a leg, whose answer may
// have died with the last process. It would otherwise find the user busy with its own call.
func (s *side) adoptRepeat(tx *sip.ServerTx) {
	r := tx.Request
	id, expected := s.resumed[r.DialogID()]
	if !expected || r.Method != sip.Invite {
		return
	}
	if l := s.leg(id); l != nil && l.State == leg.Confirmed && uint64(r.CSeq)+1 >= l.Dialog.NextRemoteCSeq {
		tx.Adopt(&l.Dialog)
	}
}

// receive checks that a request in a dialog is in order. Just after a restart it lets in the repeat of the last one too.
func (s *side) receive(dialog *sip.Dialog, r *sip.Request) error {
	if s.resumed != nil && uint64(r.CSeq)+1 == dialog.NextRemoteCSeq {
		return nil
	}
	return dialog.Receive(r)
}
