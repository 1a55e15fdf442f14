package cluster

import "github.com/pocedge/pocedge/internal/node/store"

// draft is a new copy of all the records in Redis. Readers see the old ones until it is complete.
type draft struct {
	keys           keyspace
	fence, version serial // version is the one that it will become
	parts          serial
}

// beginRewrite begins a draft. From here on the lease says that Redis is behind.
func (k keyspace) beginRewrite(fence, version serial) (*draft, error) {
	d := &draft{keys: k, fence: fence, version: version}
	return d, d.stage(nil)
}

func (d *draft) stage(changes store.Changes) error {
	_, err := d.keys.run("stage", []serial{d.fence, d.version, d.parts}, changes)
	d.parts++
	return err
}

// swap puts the draft, which must have count records, in the place of the old ones.
func (d *draft) swap(count int) error {
	_, err := d.keys.run("swap", []serial{d.fence, d.version, d.parts, serial(count)}, nil)
	return err
}
