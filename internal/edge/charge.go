package edge

import (
	"errors"
	"fmt"
	"maps"
	"slices"

	"github.com/pocedge/pocedge/internal/admin/api"
	"github.com/pocedge/pocedge/internal/node/store"
	"github.com/pocedge/pocedge/internal/observe/charging"
)

// A call's record goes into the store in the write that removes the call, from
// there to the file, and then out of the store. A crash between the last two
// leaves it in both, which is why a start replays rather than appends.

const (
	chargePrefix = "charge/"
	// maxUncharged records waiting for the file stop new work, since none may be dropped.
	maxUncharged = 100_000
)

var errUncharged = errors.New("too many charging records wait for charging.file")

// charges are the journal's changes to pending records.
type charges struct {
	loaded          []charging.Record
	dirty, inFlight map[string]charging.Record // by id; one without a line is a deletion
}

func (e *Edge) openCharging() (err error) {
	path, j := e.config.Charging.File, e.journal
	switch {
	case path != "" && j == nil:
		e.charging, err = charging.Open(path, e.log, nil)
	case path != "":
		e.charging, err = charging.Open(path, e.log, func() { e.loop.Post(j.reapCharges) })
	case j != nil && len(j.charges.loaded) > 0:
		e.log.Warn("charging records stay in the store until charging.file is set", "records", len(j.charges.loaded))
	}
	return err
}

// replayCharges comes before any new record, so that the file stays in order.
func (e *Edge) replayCharges() {
	if j := e.journal; j != nil && e.charging != nil {
		e.charging.Replay(inOrder(j.charges.loaded)...)
		j.charges.loaded = nil
	}
}

func (e *Edge) charge(call api.Call) {
	if e.charging == nil {
		return
	}
	record := charging.NewRecord(call, e.node)
	if j := e.journal; j != nil {
		j.charges.dirty[record.ID] = record
		j.schedule()
	} else {
		e.charging.Append(record)
	}
}

// chargeAll is for an edge without a store, whose calls end with it. The loop has stopped.
func (e *Edge) chargeAll() {
	for _, u := range e.users {
		for _, c := range slices.Clone(u.calls) {
			c.note("the edge stopped", nil)
			u.removeCall(c)
		}
	}
}

func (c *charges) load(key store.Key, value []byte) error {
	record, err := charging.Parse(slices.Clone(value))
	if err != nil {
		return fmt.Errorf("the store is damaged: record %.80q: %w", key, err)
	}
	c.loaded = append(c.loaded, record)
	return nil
}

func (c *charges) collect(changes store.Changes) {
	c.inFlight, c.dirty = c.dirty, map[string]charging.Record{}
	for id, record := range c.inFlight {
		changes[store.Key(chargePrefix+id)] = record.Line
	}
}

func (c *charges) redo() {
	maps.Copy(c.dirty, c.inFlight)
	c.inFlight = nil
}

// passCharges hands the records that have just been stored to the file.
func (j *journal) passCharges() {
	stored := slices.DeleteFunc(slices.Collect(maps.Values(j.charges.inFlight)), func(r charging.Record) bool { return r.Line == nil })
	if j.charges.inFlight = nil; len(stored) > 0 {
		j.edge.charging.Append(inOrder(stored)...)
	}
}

// reapCharges deletes the records that the file has taken.
func (j *journal) reapCharges() {
	for _, id := range j.edge.charging.Written() {
		j.charges.dirty[id] = charging.Record{}
	}
	j.schedule()
}

// finishCharges follows the last write of users. What the file does not take stays in the store.
func (j *journal) finishCharges() error {
	j.passCharges()
	err := j.edge.charging.Close()
	j.reapCharges()
	if changes := j.collect(); len(changes) > 0 {
		err = errors.Join(err, j.store.Write(changes))
	}
	return err
}

func inOrder(records []charging.Record) []charging.Record {
	slices.SortFunc(records, func(a, b charging.Record) int { return a.Ended.Compare(b.Ended) })
	return records
}
