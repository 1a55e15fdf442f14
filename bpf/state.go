package bpf

import (
	"structs"
	"sync/atomic"
)

// State is what a flow's packets change. The kernel and user space work on the same memory, so
// each can take over from the other at any packet. The zero value serves a flow that the kernel does not have.
type State struct {
	_ structs.HostLayout

	Packets, Bytes atomic.Uint64 // relayed
	Seen           atomic.Int64  // when the last packet with speech arrived, in nanoseconds of the host's CLOCK_MONOTONIC, to within a tick

	_       uint64        // the kernel's deadline for waiting
	waiting atomic.Uint32 // names the last packet that went up, until user space has dealt with it

	SSRC     atomic.Uint32 // of the newest packet
	heard    atomic.Uint32
	Sequence atomic.Uint32 // of the newest packet, as it arrived
	gate     atomic.Uint32

	TalkerCount atomic.Uint32
	// Booked is the rate limiter's theoretical arrival time (GCRA): the time up to which
	// the packets so far would last at the highest rate.
	Booked atomic.Int64
	// While Talkers is full, the kernel passes up the packets of an SSRC that is not in it.
	Talkers [len(forwardState{}.Talkers)]Talker

	id uint64 // 0 while no flow has this state
	_  [len(forwardState{}.Unused)]uint64
}

// Talker is what has been left out of one SSRC's stream.
type Talker struct {
	_ structs.HostLayout

	SSRC            uint32
	Packets, Octets uint32 // Packets is also how far sequence numbers are closed up
	Last            uint16 // the highest number left out
	Counted         uint8  // bit n is set if Last-n needs no more counting
	Phase           Phase
}

// Phase is where a talker stands toward the last gap in its stream.
type Phase uint8

// The phases.
const (
	Settled  = Phase(forwardPhasePHASE_SETTLED)
	Skipping = Phase(forwardPhasePHASE_SKIPPING) // nothing has passed since
	Resumed  = Phase(forwardPhasePHASE_RESUMED)  // stragglers from before it may still come
)

// Gate is what the kernel does with a flow's RTP.
type Gate uint32

// The gates. Closed and Paused differ only in the reason that is counted.
const (
	GateOpen   = Gate(forwardGateGATE_OPEN)
	GateClosed = Gate(forwardGateGATE_CLOSED)
	GateWatch  = Gate(forwardGateGATE_WATCH) // passes every packet to user space, which holds it until the gate opens or closes
	GatePaused = Gate(forwardGateGATE_PAUSED)
)

// SetGate holds from the next packet on, and needs no system call.
func (s *State) SetGate(g Gate) { s.gate.Store(uint32(g)) }

// Done says that user space has dealt with the packet that arrived with this sequence number.
// Until the last one that went up is done, the kernel sends later ones up too, to keep them in order.
func (s *State) Done(sequence uint16) {
	s.waiting.CompareAndSwap(1<<16|uint32(sequence), 0)
}

// Heard reports whether the kernel has taken a packet of the flow since the last call.
func (s *State) Heard() bool {
	return s.heard.Load() != 0 && s.heard.Swap(0) != 0
}

// stateTable is the kernel's array of states, mapped into the process.
type stateTable struct {
	mapped[State]
	free slots
	lent int // to callers, whose pointers must stay good
}

func (t *stateTable) take(id uint64) (uint32, bool) {
	index, ok := t.free.alloc()
	if ok {
		t.all[index] = State{id: id}
	}
	return index, ok
}

func (t *stateTable) give(index uint32) {
	t.all[index].id = 0
	t.free.release(index)
}
