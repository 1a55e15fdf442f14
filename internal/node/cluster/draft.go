package cluster

import "github.com/pocedge/pocedge/internal/node/store"

// draft gathers in Redis what is too much for one command. Readers see none of it until it is complete.
type draft struct {
	keys           keyspace
	fence, version serial // version is the one that it will become
	parts          serial
}

// beginRewrite begins a draft of all the records. From here on the lease says that Redis is behind.
func (k keyspace) beginRewrite(fence, version serial) (*draft, error) {
	d := &draft{keys: k, fence: fence, version: version}
	return d, d.stage(nil)
}

// stage makes changes to a draft of all the records.
func (d *draft) stage(changes store.Changes) error { return d.add("stage", changes) }

// swap puts a draft of all the records, of which there must be count, in the place of the old ones.
func (d *draft) swap(count int) error {
	_, err := d.keys.run("swap", []serial{d.fence, d.version, d.parts, serial(count)}, nil)
	return err
}

// queue adds to a draft of the changes of one write.
func (d *draft) queue(changes store.Changes) error { return d.add("queue", changes) }

func (d *draft) add(operation string, changes store.Changes) error {
	_, err := d.keys.run(operation, []serial{d.fence, d.version, d.parts}, changes)
	d.parts++
	return err
}
