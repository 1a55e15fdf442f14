package edge

import (
	"bytes"
	"encoding/json"
	"fmt"
	"os"
	"path/filepath"
	"strings"
	"testing"
	"time"

	"github.com/pocedge/pocedge/internal/admin/api"
	"github.com/pocedge/pocedge/internal/config"
	"github.com/pocedge/pocedge/internal/node/store"
	"github.com/pocedge/pocedge/internal/observe/charging"
	"github.com/pocedge/pocedge/internal/testkit/testenv"
	"github.com/pocedge/pocedge/sip"
	"github.com/pocedge/pocedge/tbcp"
)

func withCharging(t *testing.T) func(*config.Config) {
	return func(c *config.Config) { c.Charging.File = filepath.Join(t.TempDir(), "calls.jsonl") }
}

// records returns what the charging file and its rotations hold.
func (r *rig) records() (calls []api.Call) {
	r.Helper()
	paths, _ := filepath.Glob(r.config.Charging.File + "*")
	for _, path := range paths {
		text, err := os.ReadFile(path)
		check(r.T, err)
		for line := range bytes.Lines(text) {
			if bytes.HasSuffix(line, []byte("\n")) { // else it is being written
				calls = append(calls, api.Call{})
				check(r.T, json.Unmarshal(line, &calls[len(calls)-1]))
			}
		}
	}
	return calls
}

func (m *memory) pending() (count int) {
	for key := range m.copy().records {
		if strings.HasPrefix(string(key), chargePrefix) {
			count++
		}
	}
	return count
}

// charged waits until nothing is pending, and checks that there are exactly so many records.
func (r *rig) charged(want int) []api.Call {
	r.Helper()
	testenv.Eventually(r, "the charging records", func() bool {
		r.settle()
		return len(r.records()) >= want && r.edge.observer.Charging().Pending == 0 && (r.store == nil || r.store.pending() == 0)
	})
	calls := r.records()
	equal(r, "records", len(calls), want)
	return calls
}

func TestARecordHasTheWholeCall(t *testing.T) {
	r := newRig(t, withStore, withCharging(t))
	a, start := r.handset(ann, 2).open(), r.clock.Now()
	server := a.callOut()
	a.talks(server)
	server.tells(a, tbcp.Granted{})
	r.advance(3 * time.Second)
	writes := r.store.copy().writes
	server.tells(a, tbcp.Taken{URI: bob})
	r.advance(time.Second)
	equal(t, "writes for a burst", r.store.copy().writes, writes)
	server.bye()
	got := r.charged(1)[0]
	equal(t, "parties", fmt.Sprint(got.User, " ", got.Direction, " ", got.Peer, " ", got.Type), ann+" outgoing "+bob+" 1-1")
	equal(t, "Call-ID", got.CoreCallID, server.dialog.CallID)
	equal(t, "times", fmt.Sprint(got.Started.Sub(start), got.Ended.Sub(got.Connected), got.Duration), "0s 4s 4")
	equal(t, "end", fmt.Sprint(got.Cause, got.Status, got.Talker), "released by core0 <nil>")
	equal(t, "to the core", got.ToCore, api.Traffic{Packets: 1, Bytes: 17, Bursts: 1, TalkTime: 3})
	equal(t, "to the handset", got.ToAccess, api.Traffic{Packets: 1, Bytes: 16, Bursts: 1, TalkTime: 1})
}

func TestCallsThatNeverConnectAreChargedIfTheyReachedTheOtherSide(t *testing.T) {
	r := newRig(t, withCharging(t))
	a := r.handset(ann, 2)
	a.invite("sip:nobody@elsewhere.example").Gets(sip.StatusNotFound)

	busy, server := a.invite(bob), r.party(r.server, bob)
	invite := r.server.Expect("INVITE")
	invite.Reply(sip.StatusProgress, server.description) // early media is no answer
	busy.Progress(sip.StatusProgress)
	r.advance(time.Second)
	invite.Reply(sip.StatusBusy, "")
	r.server.Expect("ACK")
	busy.Gets(sip.StatusBusy)

	abandoned := a.invite(bob)
	r.server.Expect("INVITE")
	abandoned.Cancel().Gets(sip.StatusOK)
	abandoned.Gets(sip.StatusTerminated)

	for i, call := range r.charged(2) {
		equal(t, "status", call.Status, []int{486, 487}[i])
		equal(t, "connected", call.Connected.IsZero() && call.Duration == 0, true)
	}
}

func TestCallsThatEndWithAnEdgeWithoutAStoreAreCharged(t *testing.T) {
	r := newRig(t, withCharging(t))
	r.handset(ann, 2).open().callIn()
	check(t, r.edge.Close())
	equal(t, "cause", r.charged(1)[0].Cause, "the edge stopped")
}

func TestACallIsChargedOnceWhereverACrashFalls(t *testing.T) {
	const beforeTheStore, beforeTheFile, beforeTheDeletion, andRotated = 0, 1, 2, 3
	for moment := range 4 {
		t.Run(fmt.Sprint(moment), func(t *testing.T) {
			r := newRig(t, withStore, withCharging(t))
			a := r.handset(ann, 2).open()
			server := a.callIn()
			r.settle()
			standing, file := r.store.copy(), r.config.Charging.File
			server.bye()
			r.charged(1)
			line, err := os.ReadFile(file)
			check(t, err)
			record, err := charging.Parse(bytes.TrimSpace(line))
			check(t, err)

			// Put the store and the file back as they stood at that moment.
			if r.store = r.store.copy(); moment == beforeTheStore {
				r.store = standing
			} else {
				check(t, r.store.Write(store.Changes{store.Key(chargePrefix + record.ID): record.Line}))
			}
			check(t, r.edge.observer.Close())
			switch moment {
			case beforeTheStore, beforeTheFile:
				check(t, os.Remove(file))
			case andRotated:
				check(t, os.Rename(file, file+".1"))
			}
			if r.crash(time.Second); moment == beforeTheStore {
				server.bye()
			}
			equal(t, "id", r.charged(1)[0].ID, record.ID)
		})
	}
}

func TestNoRecordIsWrittenBeforeItsCallHasLeftTheStore(t *testing.T) {
	r := newRig(t, withStore, withCharging(t))
	server := r.handset(ann, 2).open().callIn()
	r.settle()
	r.store.fail(errDiskFull)
	server.bye()
	r.settle()
	equal(t, "records handed to the file", r.edge.observer.Charging(), charging.Stats{})
	r.store.fail(nil)
	r.advance(writeRetry)
	r.charged(1)
}

func TestARestartKeepsACallsFigures(t *testing.T) {
	r := newRig(t, withStore, withCharging(t))
	a := r.handset(ann, 2).open()
	server := a.callIn()
	a.talks(server)
	server.tells(a, tbcp.Granted{})
	r.advance(2 * time.Second)
	check(t, r.edge.Close())
	equal(t, "records of a standing call", len(r.records()), 0)
	r.crash(time.Second)
	a.talks(server)
	server.bye()
	got := r.charged(1)[0]
	equal(t, "to the core", got.ToCore, api.Traffic{Packets: 2, Bytes: 34, Bursts: 1, TalkTime: 2})
	equal(t, "duration and restarts", fmt.Sprint(got.Duration, got.Restarts), "3 1")
}
