package edge

import (
	"encoding/json"
	"time"

	"github.com/pocedge/pocedge/internal/edge/call"
	"github.com/pocedge/pocedge/internal/edge/journal"
	"github.com/pocedge/pocedge/internal/edge/leg"
	"github.com/pocedge/pocedge/internal/node/store"
	"github.com/pocedge/pocedge/internal/observe/event"
	"github.com/pocedge/pocedge/proxy"
	"github.com/pocedge/pocedge/sip"
)

const (
	// resumeWindow is how long a peer repeats an INVITE (RFC 3261 timer B).
	resumeWindow = 32 * time.Second
	// recoveryPace keeps the questions about a node's calls from overrunning a socket.
	recoveryPace = 200 * time.Microsecond
	// recoveryWindow is how long an earlier run's kernel flows wait for the answers.
	recoveryWindow = 5 * time.Second
)

// urgent picks the records to read before anything is relayed. At a take-over
// speech is waiting, so users without a call are left until after the others.
func (e *Edge) urgent(key store.Key, record []byte) bool {
	return e.cluster == nil || !journal.IsIdleUser(key, record)
}

func (e *Edge) load(wanted func(store.Key, []byte) bool) (users []journal.User, err error) {
	err = e.journal.Load(wanted, func(record []byte) error {
		users = append(users, journal.User{})
		return json.Unmarshal(record, &users[len(users)-1])
	})
	return users, err
}

// restore brings back what the last run stored. What was still being set up is ended.
func (e *Edge) restore(urgent []journal.User) error {
	e.access.resumed, e.core.resumed = map[sip.DialogID]*call.Leg{}, map[sip.DialogID]*call.Leg{}
	forget := func() { e.access.resumed, e.core.resumed = nil, nil }
	restore := func(users []journal.User) {
		for _, stored := range users {
			e.step(stored.ID, func(u *user) { u.restore(stored) })
		}
	}
	if restore(urgent); e.cluster != nil {
		rest, err := e.load(journal.IsIdleUser)
		if err != nil {
			return err
		}
		restore(rest)
	}
	if e.dropOrphans(); len(e.users) == 0 {
		forget()
		return nil
	}
	e.log.Info("state restored", "users", len(e.users), "sessions", e.lists.sessions.Len(), "calls", e.lists.calls.Len())
	e.loop.After(resumeWindow, forget)
	return nil
}

func (u *user) restore(stored journal.User) {
	e := u.edge
	u.Record = stored.Record
	u.Expire(e.loop.Now())
	for _, s := range stored.Sessions {
		u.addSession(e.machines.NewSession(e.dialect, u.restoreLeg(proxy.Access, leg.PreEstablished, s.Leg), s.SessionRecord))
	}
	for _, c := range stored.Calls {
		u.restoreCall(c)
	}
	// Ending anything has waited until the user is whole again.
	for _, s := range u.sessions {
		if !s.Leg.HasPorts() {
			s.Fail("ports lost in a restart")
		}
	}
	for _, c := range u.calls {
		switch {
		case c.bridge == nil:
			c.Abort("interrupted by a restart", nil)
		case e.cluster != nil && e.cluster.Doubtful():
			c.Recover(time.Duration(e.recovering) * recoveryPace)
			e.recovering++
		default:
			c.Resume()
		}
	}
}

// restoreLeg returns a leg even if its ports cannot be had, so that its peer can be told.
func (u *user) restoreLeg(side proxy.Side, role leg.Role, stored journal.Leg) *call.Leg {
	e := u.edge
	l := e.machines.StoredLeg(u.id, side, role, stored.Record, stored.State)
	p := portsOf(&l.Machine)
	if stored.Media != nil {
		if err := p.restore(*stored.Media); err != nil {
			e.log.Warn("cannot restore a leg's ports", "user", u.id, "side", side, "error", err)
		}
	}
	if l.Restore(p.media != nil); l.State == leg.Confirmed {
		e.side(side).resumed[sip.DialogID{CallID: l.Dialog.CallID, RemoteTag: l.Dialog.Remote.Tag()}] = l
	}
	return l
}

// restoreCall gives the call a bridge only if it can go on.
func (u *user) restoreCall(stored journal.Call) {
	e := u.edge
	accessRole, coreRole := leg.UAS, leg.UAC
	if stored.Incoming {
		accessRole, coreRole = coreRole, accessRole
	}
	core := u.restoreLeg(proxy.Core, coreRole, stored.Core)
	var access *call.Leg
	if stored.Access == nil {
		access = u.sessions[stored.Session].Leg
	} else {
		access = u.restoreLeg(proxy.Access, accessRole, *stored.Access)
	}
	e.tell(event.CallRestored{Call: string(stored.ID)})
	c := u.addCall(e.machines.StoredCall(e.dialect, stored.Record, access, core, stored.Subscriptions))
	c.preferences, c.floor.Tallies, c.restarts = stored.Preferences, stored.Talk, stored.Restarts+1
	if stored.Bridge == nil {
		return
	}
	if c.lastStored = storedCounters(*stored.Bridge); c.Resumable() {
		c.bridge = e.relay.Rejoin(portsOf(&access.Machine).media, portsOf(&core.Machine).media, *stored.Bridge)
		u.setGates(u.selection.Add(e.loop.Now(), c.ID, stored.Rank))
	}
}

// storedCounters stand in for those of a call that a restart could not bring back.
func storedCounters(state proxy.BridgeState) proxy.Counters {
	from := state.Retired
	for _, flow := range state.Flows {
		from[flow.From].Packets += flow.Packets
		from[flow.From].Bytes += flow.Bytes
	}
	count := func(t proxy.Tally) proxy.Count { return proxy.Count{Packets: t.Packets, Bytes: t.Bytes} }
	return proxy.Counters{ToCore: count(from[proxy.Access]), ToAccess: count(from[proxy.Core])}
}

// dropOrphans removes the kernel flows that belong to no restored call.
func (e *Edge) dropOrphans() {
	if e.recovering == 0 {
		e.relay.Restored()
	} else {
		e.loop.After(recoveryWindow+time.Duration(e.recovering)*recoveryPace, e.relay.Restored)
	}
}

// resumedDialog finds a dialog for a while after a restart.
func (s *side) resumedDialog(id sip.DialogID) *sip.Dialog {
	if l := s.legs[id]; l != nil && s.resumed != nil {
		return &l.Dialog
	}
	return nil
}

// adoptRepeat makes a re-INVITE of the repeated INVITE that made a leg, whose answer may
// have died with the last process. It would otherwise find the user busy with its own call.
func (s *side) adoptRepeat(tx *sip.ServerTx) {
	r := tx.Request
	if l := s.resumed[r.DialogID()]; l != nil && r.Method == sip.Invite && l.State == leg.Confirmed && uint64(r.CSeq)+1 >= l.Dialog.NextRemoteCSeq {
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
