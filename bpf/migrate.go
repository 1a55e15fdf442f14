package bpf

import (
	"errors"
	"time"

	"github.com/cilium/ebpf"
	"golang.org/x/sys/unix"
)

// migration copies the maps of a run with another layout, whose program is running meanwhile.
type migration struct {
	states     mapped[byte] // the old ones
	size       int
	conversion conversion
	moved      map[uint32]movedState // by old index
}

type movedState struct {
	index          uint32
	packets, bytes uint64 // when it was copied
}

// migrate fills the forwarder's empty maps.
func (f *Forwarder) migrate(old *inheritance) error {
	m := &migration{
		size:       int(old.maps[forwardMapStates].ValueSize()),
		conversion: convert(old.layout[forwardMapStates].Value, f.layout[forwardMapStates].Value),
		moved:      map[uint32]movedState{},
	}
	if err := m.states.open(old.maps[forwardMapStates]); err != nil {
		return err
	}
	old.migration = m
	id := old.layout[forwardMapStates].Value[idField]
	for index := range old.maps[forwardMapStates].MaxEntries() {
		if !id.isZeroIn(m.states.all[int(index)*m.size:]) {
			m.moved[index] = movedState{index: uint32(len(m.moved))}
		}
	}

	err := errors.Join(
		copyMap[uint32, forwardControl](f, old, forwardMapControl, f.objects.Control),
		copyMap[forwardPortKey, forwardPort](f, old, forwardMapPorts, f.objects.Ports))

	// The states come last, to be as fresh as they can at the swap.
	for index, moved := range m.moved {
		state := &f.states.all[moved.index]
		m.read(state, index)
		state.TalkerCount.Store(min(state.TalkerCount.Load(), uint32(len(state.Talkers))))
		m.moved[index] = movedState{moved.index, state.Packets.Load(), state.Bytes.Load()}
	}
	return err
}

// adapt points a rule at its state's new place, and reports whether there is one.
func (m *migration) adapt(rule *forwardRule) bool {
	moved, ok := m.moved[rule.State]
	rule.State = moved.index
	// What no longer fits is left to user space.
	if int(rule.PayloadCount) > len(rule.Payloads) {
		rule.Flags |= uint8(forwardRuleFlagRULE_MORE_PAYLOADS)
	}
	return ok
}

func (m *migration) read(into *State, index uint32) {
	m.conversion.apply(bytesOf(into), m.states.all[int(index)*m.size:][:m.size])
}

func copyMap[K, V any](f *Forwarder, old *inheritance, name string, to *ebpf.Map) error {
	keys, values := convert(old.layout[name].Key, f.layout[name].Key), convert(old.layout[name].Value, f.layout[name].Value)
	var oldKey, oldValue []byte
	entries := old.maps[name].Iterate()
	for entries.Next(&oldKey, &oldValue) {
		var key K
		var value V
		keys.apply(bytesOf(&key), oldKey)
		values.apply(bytesOf(&value), oldValue)
		if err := to.Put(&key, &value); err != nil {
			return err
		}
	}
	return entries.Err()
}

// finish adds what the old program forwarded between the copy and the swap.
func (m *migration) finish(states []State) {
	awaitPacketsInFlight()
	for index, moved := range m.moved {
		var last State
		m.read(&last, index)
		state := &states[moved.index]
		state.Packets.Add(last.Packets.Load() - moved.packets)
		state.Bytes.Add(last.Bytes.Load() - moved.bytes)
		if seen := state.Seen.Load(); seen < last.Seen.Load() {
			state.Seen.CompareAndSwap(seen, last.Seen.Load())
		}
	}
}

// awaitPacketsInFlight waits for an RCU grace period, which no run of a program outlasts.
func awaitPacketsInFlight() {
	const membarrierGlobal = 1
	if _, _, errno := unix.Syscall(unix.SYS_MEMBARRIER, membarrierGlobal, 0, 0); errno != 0 {
		time.Sleep(50 * time.Millisecond) // as on a host with tickless CPUs
	}
}
