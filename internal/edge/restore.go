package edge

import (
	"strings"
	"time"

	"github.com/pocedge/pocedge/internal/edge/call"
	"github.com/pocedge/pocedge/internal/edge/leg"
	"github.com/pocedge/pocedge/internal/edge/record"
	"github.com/pocedge/pocedge/internal/node/store"
	"github.com/pocedge/pocedge/internal/observe/event"
	"github.com/pocedge/pocedge/proxy"
	"github.com/pocedge/pocedge/sip"
)

const (
	// recoveryPace keeps the questions about a node's calls from overrunning a socket.
	recoveryPace = 200 * time.Microsecond
	// recoveryWindow is how long an earlier run's kernel flows wait for the answers.
	recoveryWindow = 5 * time.Second
)

// load reads the users that must be back before the edge serves. Format 1 has all of them among those. At a
// take-over speech is waiting, so its idle users are left for a second reading, after the calls are relayed.
func (e *Edge) load() (users []record.User, err error) {
	return e.loadUsers(func(key store.Key, value []byte) bool { return e.cluster == nil || !isIdleJSON(key, value) })
}

func isIdleJSON(key store.Key, value []byte) bool {
	return strings.HasPrefix(string(key), store.UserPrefix) && record.IsIdleJSON(value)
}

func (e *Edge) loadUsers(wanted func(store.Key, []byte) bool) (users []record.User, err error) {
	err = e.journal.Load(wanted, func(value []byte) error {
		stored, err := record.Decode(value, e.started)
		users = append(users, stored)
		return err
	})
	return users, err
}

// restore brings back the calls that the last run stored. What was still being set up is ended.
func (e *Edge) restore(urgent []record.User) error {
	if e.journal != nil {
		e.access.resumed, e.core.resumed = map[sip.DialogID]sip.DialogID{}, map[sip.DialogID]sip.DialogID{}
		e.loop.After(resumeWindow, e.forgetRestart)
	}
	e.relay.Reserve(e.journal.ReservedPorts())
	restore := func(users []record.User) {
		for _, stored := range users {
			e.addUser(sip.URI(strings.Clone(string(stored.ID)))).step(func(u *user) {
				u.restore(stored)
				for _, s := range u.sessions { // format 1 has no aliases
					u.setAlias(s, u.id)
				}
				e.journal.Touch(u.id)
			})
		}
	}
	if restore(urgent); e.cluster != nil {
		rest, err := e.loadUsers(isIdleJSON)
		if err != nil {
			return err
		}
		restore(rest)
	}
	e.dropOrphans()
	return nil
}

// restoreIdle brings back a user without a call, while the edge serves.
func (e *Edge) restoreIdle(id sip.URI, value []byte) {
	stored, err := record.Decode(value, e.started)
	if err != nil {
		e.log.Error("a stored user is damaged, and is left out", "user", id, "error", err)
		return
	}
	u := e.addUser(id)
	u.record = value
	if u.step(func(*user) { u.restore(stored) }); u.keepAlive != nil { // it may have waited long
		u.keepAlive.timer.Stop()
		u.sendKeepAlives()
	}
}

// restored follows the last of the idle users.
func (e *Edge) restored() {
	if e.relay.Reserve(e.journal.ReservedPorts()); len(e.users) == 0 {
		e.forgetRestart()
		return
	}
	e.log.Info("state restored", "users", len(e.users), "sessions", e.lists.sessions.Len(), "calls", e.lists.calls.Len())
}

func (u *user) restore(stored record.User) {
	e := u.edge
	u.Record = stored.Record
	u.Expire(e.loop.Now())
	for _, s := range stored.Sessions {
		l := u.restoreLeg(proxy.Access, leg.PreEstablished, s.Leg)
		if u.addSession(e.machines.NewSession(e.dialect, l, s.SessionRecord)); e.started.Sub(s.Opened) < resumeWindow {
			e.expectRepeat(l)
		}
	}
	for _, c := range stored.Calls {
		u.restoreCall(c)
	}
	// An idle user's jump waits for its next event, or a restart would have to write every record again.
	if u.restarted = true; !u.atRest() {
		u.jumpCSeqs()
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

func (u *user) jumpCSeqs() {
	if u.restarted {
		u.restarted = false
		for _, l := range u.legs() {
			l.JumpCSeq()
		}
	}
}

// restoreLeg returns a leg even if its ports cannot be had, so that its peer can be told.
func (u *user) restoreLeg(side proxy.Side, role leg.Role, stored record.Leg) *call.Leg {
	e := u.edge
	l := e.machines.StoredLeg(u.id, side, role, stored.Record, stored.State)
	p := &ports{user: u, leg: l}
	if l.Ports = p; stored.Media != nil {
		if err := p.restore(*stored.Media); err != nil {
			e.log.Warn("cannot restore a leg's ports", "user", u.id, "side", side, "error", err)
		}
	}
	l.Restore(p.media != nil)
	return l
}

// restoreCall gives the call a bridge only if it can go on.
func (u *user) restoreCall(stored record.Call) {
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
		e.expectRepeat(access)
	}
	e.expectRepeat(core)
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
