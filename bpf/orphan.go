package bpf

import (
	"errors"
	"sync/atomic"
)

// orphans are the flows and guards of an earlier run that nobody has claimed yet.
type orphans struct {
	byID        map[uint64]*Flow
	byKey       map[forwardKey]*Flow // those that have a rule
	ports       map[forwardPortKey]bool
	keepPorts   bool // see KeepGuards
	unconfirmed bool // the caller has not shown yet that it will see to them
}

func (o *orphans) waiting() bool { return o.byID != nil }

func (o *orphans) adopt(id uint64) *Flow {
	fl := o.byID[id]
	delete(o.byID, id)
	if fl != nil && o.byKey[fl.rule.Key] == fl {
		delete(o.byKey, fl.rule.Key)
	}
	return fl
}

// findOrphans reads the maps. Once the lease is over, only the counters and sequence state are kept.
func (f *Forwarder) findOrphans(rules []forwardRule) error {
	o := &f.orphans
	*o = orphans{byID: map[uint64]*Flow{}, byKey: map[forwardKey]*Flow{}, ports: map[forwardPortKey]bool{}}
	byIndex := map[uint32]*Flow{}
	for i := range f.states.all {
		index, state := uint32(i), &f.states.all[i]
		if state.id == 0 || o.byID[state.id] != nil {
			state.id = 0
			f.states.free.add(index)
			continue
		}
		state.waiting.Store(0) // what went up has died with the process
		o.byID[state.id] = f.flowAt(index)
		byIndex[index] = o.byID[state.id]
	}

	running := atomic.LoadUint64(&f.control.all[0].Lease) > monotonic()
	for _, rule := range rules {
		if fl := byIndex[rule.State]; running && fl != nil && fl.route == nil {
			f.reinstall(fl, rule)
		}
	}
	err := f.findPorts(running)
	if o.unconfirmed = len(o.byKey)+len(o.ports) > 0; len(o.byID)+len(o.ports) == 0 {
		*o = orphans{}
	}
	return err
}

// reinstall gives a flow the rule that it had, with the next hop that it had.
func (f *Forwarder) reinstall(fl *Flow, rule forwardRule) {
	fl.rule = rule.through(nextHop{})
	fl.rule.Live, fl.rule.Next = 0, 0
	fl.rule.Capture = 0 // its tag would be another capture's in this run
	r := f.routes[fl.routeKey()]
	if r == nil {
		r = f.newRoute(fl.routeKey(), nextHop{rule.Ifindex, rule.Mtu, rule.Vlan, rule.Macs})
	}
	if fl.install(r) == nil { // otherwise user space relays it, once it is adopted
		f.orphans.byKey[rule.Key] = fl
	}
}

// findPorts opens the ports to all, because it is not known yet who may send to them.
func (f *Forwarder) findPorts(running bool) (err error) {
	var key forwardPortKey
	var port forwardPort
	entries := f.objects.Ports.Iterate()
	for entries.Next(&key, &port) {
		f.orphans.ports[key] = true
	}
	for key := range f.orphans.ports {
		if running {
			err = errors.Join(err, f.objects.Ports.Put(&key, &forwardPort{Open: 1}))
		} else {
			err = errors.Join(err, f.objects.Ports.Delete(&key))
			delete(f.orphans.ports, key)
		}
	}
	return errors.Join(err, entries.Err())
}

// Restored removes the flows and guards of an earlier run that were not claimed again.
// It does nothing on a nil Forwarder.
func (f *Forwarder) Restored() {
	f.whileOpen(func() {
		if len(f.orphans.byKey) > 0 {
			f.config.Logger.Info("removed kernel flows that belong to no call", "flows", len(f.orphans.byKey))
		}
		for _, fl := range f.orphans.byID {
			fl.remove()
			f.states.give(fl.index)
		}
		f.confirmInherited()
		f.orphans.byID, f.orphans.byKey = nil, nil
		f.removeOrphanGuards()
		f.requestRescan()
	})
}

// KeepGuards says whether the unclaimed guards of an earlier run outlast [Forwarder.Restored], for ports that
// the caller has yet to bind. It does nothing on a nil Forwarder.
func (f *Forwarder) KeepGuards(keep bool) {
	f.whileOpen(func() {
		f.orphans.keepPorts = keep
		f.removeOrphanGuards()
	})
}

func (f *Forwarder) removeOrphanGuards() {
	if f.orphans.keepPorts || f.orphans.waiting() {
		return
	}
	for key := range f.orphans.ports {
		_ = f.objects.Ports.Delete(&key) // fails only if it is gone already
	}
	f.orphans.ports = nil
}
