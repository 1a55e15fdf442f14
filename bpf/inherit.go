package bpf

import (
	"errors"
	"fmt"
	"maps"
	"path/filepath"
	"reflect"
	"slices"

	"github.com/cilium/ebpf"
)

const (
	layoutFile = "layout"
	liveField  = ".live"
	idField    = ".id"
)

// inheritance is the maps of the run before this one.
type inheritance struct {
	layout    layout
	maps      map[string]*ebpf.Map // nil if there was none
	migration *migration           // nil if the maps are used as they are
}

func (old *inheritance) open(run string) (err error) {
	if old.layout, err = loadLayout(filepath.Join(run, layoutFile)); err != nil {
		return err
	}
	old.maps = map[string]*ebpf.Map{}
	for _, name := range pinnedMaps {
		m, err := ebpf.LoadPinnedMap(filepath.Join(run, name), nil)
		if err != nil {
			return err
		}
		old.maps[name] = m
		if shape := old.layout[name]; !shape.Key.fit(m.KeySize()) || !shape.Value.fit(m.ValueSize()) {
			return fmt.Errorf("the map %s does not match its description", name)
		}
	}
	if _, ok := old.layout[forwardMapRules].Value[liveField]; !ok {
		return errors.New("its rules do not say which of them are live")
	}
	return nil
}

func (old *inheritance) close() {
	for _, m := range old.maps {
		_ = m.Close() // it was only read
	}
	if old.migration != nil {
		old.migration.states.unmap()
	}
	*old = inheritance{}
}

// inherit loads the programs, with the flows of the run before if there was one. It does not disturb that run.
func (f *Forwarder) inherit(old *inheritance) error {
	if err := f.openPins(old); err != nil {
		return err
	}
	size, err := old.tableSize(f.config.MaxFlows)
	if err != nil {
		return err
	}
	spec, err := specify(&f.rules, size)
	if err != nil {
		return err
	}
	f.layout = layoutOf(spec)
	var reused map[string]*ebpf.Map
	if reflect.DeepEqual(old.layout, f.layout) {
		// Each run has rules of its own, so it never finds a chain that was left half changed.
		reused = maps.Clone(old.maps)
		delete(reused, forwardMapRules)
	}
	if f.objects, err = load(spec, reused); err != nil {
		return err
	}
	err = errors.Join(f.rules.open(&f.objects), f.states.open(f.objects.States), f.control.open(f.objects.Control), f.senders.open(f.objects.Senders))
	if err == nil && old.maps != nil && reused == nil {
		err = f.migrate(old)
	}
	if err != nil {
		return err
	}
	rules, err := old.rules(f.layout)
	if err != nil {
		return err
	}
	return f.findOrphans(rules)
}

// tableSize is the one that is wanted, unless the running flows would not fit.
func (old *inheritance) tableSize(wanted int) (int, error) {
	states := old.maps[forwardMapStates]
	if states == nil || int(states.MaxEntries()) <= wanted {
		return wanted, nil
	}
	var memory mapped[byte]
	if err := memory.open(states); err != nil {
		return 0, err
	}
	defer memory.unmap()
	running, id := 0, old.layout[forwardMapStates].Value[idField]
	for value := range slices.Chunk(memory.all, int(states.ValueSize())) {
		if !id.isZeroIn(value) {
			running++
		}
	}
	return max(wanted, running), nil
}

// rules returns the live rules, in this run's layout and with its states.
func (old *inheritance) rules(current layout) (rules []forwardRule, _ error) {
	if old.maps == nil {
		return nil, nil
	}
	var memory mapped[byte]
	if err := memory.open(old.maps[forwardMapRules]); err != nil {
		return nil, err
	}
	defer memory.unmap()
	conversion := convert(old.layout[forwardMapRules].Value, current[forwardMapRules].Value)
	live := old.layout[forwardMapRules].Value[liveField]
	for value := range slices.Chunk(memory.all, int(old.maps[forwardMapRules].ValueSize())) {
		if live.isZeroIn(value) {
			continue
		}
		var rule forwardRule
		if conversion.apply(bytesOf(&rule), value); old.migration == nil || old.migration.adapt(&rule) {
			rules = append(rules, rule)
		}
	}
	return rules, nil
}

func (f *Forwarder) openPins(old *inheritance) error {
	if f.config.Pin == "" {
		return nil
	}
	pins, err := createPins(f.config.Pin)
	if errors.Is(err, ErrPinInUse) {
		return err
	}
	if err != nil {
		f.config.Logger.Warn("cannot pin the kernel forwarder, so media will pause during a restart", "pin", f.config.Pin, "error", err)
		return nil
	}
	f.pins = pins
	if f.links, err = pins.links(); err != nil {
		return fmt.Errorf("cannot take over from the run pinned in %s: %w", f.config.Pin, err)
	}
	if run := pins.lastRun(f.links); run != "" {
		if err := old.open(run); err != nil {
			f.config.Logger.Warn("cannot read the flows of an earlier run, so they will be set up afresh", "error", err)
			old.close()
		}
	}
	return nil
}

// takeOver pins before it swaps, and unpins after, so that the next start finds the maps of whichever program runs.
func (f *Forwarder) takeOver(old *inheritance) (err error) {
	var run string
	if f.pins != nil {
		if run, err = f.publish(); err != nil {
			return fmt.Errorf("pinning in %s: %w", f.config.Pin, err)
		}
	}
	if err := errors.Join(f.commitLinks(), f.findServed()); err != nil {
		return err
	}
	f.renew() // only now, as the old program would take up its rules again after a lease that was over
	if old.migration != nil {
		old.migration.finish(f.states.all)
	}
	if old.maps != nil {
		f.config.Logger.Info("took over the flows of an earlier run", "flows", f.installed, "migrated", old.migration != nil)
	}
	f.requestRescan() // at the routes of the inherited flows
	if f.pins != nil {
		_, err = f.pins.removeRuns(run)
	}
	return err
}

func (f *Forwarder) publish() (string, error) {
	description, err := f.layout.store()
	if err != nil {
		return "", err
	}
	defer description.Close()
	return f.pins.publish(f.program(f.mode), map[string]pinnable{
		layoutFile:            description,
		forwardMapRules:       f.objects.Rules,
		forwardMapStates:      f.objects.States,
		forwardMapControl:     f.objects.Control,
		forwardMapPorts:       f.objects.Ports,
		forwardProgForwardXdp: f.objects.ForwardXdp,
		forwardProgForwardTcx: f.objects.ForwardTcx,
	})
}
