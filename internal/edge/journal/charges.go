package journal

import (
	"maps"
	"slices"

	"github.com/pocedge/pocedge/internal/node/store"
	"github.com/pocedge/pocedge/internal/observe/charging"
)

// A call's record goes into the store in the write that removes the call, from
// there to the file, and then out of the store. A crash between the last two
// leaves it in both, which is why a start replays rather than appends.

const chargePrefix = "charge/"

// charges are the journal's changes to pending records.
type charges struct {
	file            charging.File // nil without one
	loaded          []charging.Record
	dirty, inFlight map[string]charging.Record // by id; one without a line is a deletion
}

// Carry puts the journal in front of the charging file, which may be nil, and returns
// where new records go: without a store, to the file itself. It follows the first Load.
func (j *Journal) Carry(file charging.File) charging.Sink {
	if j == nil {
		return file
	}
	if file == nil {
		if left := len(j.charges.loaded); left > 0 {
			j.config.Log.Warn("charging records stay in the store until charging.file is set", "records", left)
		}
		return nil
	}
	j.charges.file = file
	file.Notify(func() {
		j.config.Loop.Post(func() {
			j.charges.reap()
			j.scheduleSoon()
		})
	})
	return sink{j}
}

// sink takes new records, on the loop.
type sink struct{ *Journal }

func (s sink) Append(records ...charging.Record) {
	for _, record := range records {
		s.charges.dirty[record.ID] = record
	}
	s.scheduleSoon()
}

// Replay hands the loaded records to the file. It comes before any new record, so that the file stays in order.
func (j *Journal) Replay() {
	if j != nil && j.charges.file != nil {
		j.charges.file.Replay(inOrder(j.charges.loaded)...)
		j.charges.loaded = nil
	}
}

func (c *charges) load(value []byte) error {
	record, err := charging.Parse(slices.Clone(value))
	if err == nil {
		c.loaded = append(c.loaded, record)
	}
	return err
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

// pass hands the records that have just been stored to the file.
func (c *charges) pass() {
	stored := slices.DeleteFunc(slices.Collect(maps.Values(c.inFlight)), func(r charging.Record) bool { return r.Line == nil })
	if c.inFlight = nil; len(stored) > 0 {
		c.file.Append(inOrder(stored)...)
	}
}

// reap deletes the records that the file has taken.
func (c *charges) reap() {
	for _, id := range c.file.Written() {
		c.dirty[id] = charging.Record{}
	}
}

func inOrder(records []charging.Record) []charging.Record {
	slices.SortFunc(records, func(a, b charging.Record) int { return a.Ended.Compare(b.Ended) })
	return records
}
