package traffic

import (
	"errors"
	"fmt"
	"slices"
	"time"

	"github.com/cilium/ebpf"
	"github.com/cilium/ebpf/link"
)

//go:generate go tool bpf2go -cc clang-14 -strip llvm-strip-14 sink sink.c -- -mcpu=v3 -Wall -Werror -I/usr/include/x86_64-linux-gnu -I/usr/include/aarch64-linux-gnu

// Deadline is the delay past which a packet is late: the next one of its flow is due by then.
const Deadline = 20 * time.Millisecond

// Tally is what a sink has seen.
type Tally struct {
	Delivered  uint64 // intact RTP in its flow's order
	Late       uint64 // of those
	Disordered uint64 // repeated or overtaken
	Invalid    uint64 // damaged, or with another flow's addresses
	Flows      uint64 // that have delivered
	Last       int64  // when the last was delivered, on the clock of the packets

	Delays, FloorDelays Histogram
}

// Since reduces the counts of packets to those that came after an earlier tally.
func (t *Tally) Since(earlier *Tally) {
	t.Delivered, t.Late = t.Delivered-earlier.Delivered, t.Late-earlier.Late
	t.Disordered, t.Invalid = t.Disordered-earlier.Disordered, t.Invalid-earlier.Invalid
	t.Delays.subtract(&earlier.Delays)
	t.FloorDelays.subtract(&earlier.FloorDelays)
}

// Sink takes a generator's packets off a device with XDP, and lets all other traffic by.
type Sink struct {
	objects sinkObjects
	link    link.Link
}

// NewSink returns a sink that expects flow i to arrive by paths[i]. All paths end at one port.
func NewSink(paths []Path, floorPort uint16) (*Sink, error) {
	spec, err := loadSink()
	if err != nil {
		return nil, err
	}
	s := &Sink{}
	if err := errors.Join(
		spec.Variables["media_port"].Set(paths[0].To.Port()),
		spec.Variables["floor_port"].Set(floorPort),
		spec.Variables["deadline"].Set(uint64(Deadline)),
		spec.LoadAndAssign(&s.objects, nil),
	); err != nil {
		return nil, fmt.Errorf("load the sink: %w", err)
	}
	for i, path := range paths {
		addresses := slices.Concat(path.From.Addr().AsSlice(), path.To.Addr().AsSlice())
		expected := sinkExpected{Path: [12]byte(wire.AppendUint16(wire.AppendUint16(addresses, path.From.Port()), path.To.Port()))}
		if err := s.objects.Flows.Update(uint32(i), &expected, ebpf.UpdateAny); err != nil {
			return nil, errors.Join(err, s.Close())
		}
	}
	return s, nil
}

// Attach puts the sink on a device of the calling thread's network namespace.
func (s *Sink) Attach(device int) (err error) {
	s.link, err = link.AttachXDP(link.XDPOptions{Program: s.objects.Take, Interface: device, Flags: link.XDPDriverMode})
	return err
}

// Tally returns the counts since the sink was made.
func (s *Sink) Tally() (*Tally, error) {
	var t sinkTally
	err := s.objects.Tally.Get(&t)
	return &Tally{t.Delivered, t.Late, t.Disordered, t.Invalid, t.Flows, int64(t.Last), t.Delays, t.FloorDelays}, err
}

// Close detaches the sink.
func (s *Sink) Close() (err error) {
	if s.link != nil {
		err = s.link.Close()
	}
	return errors.Join(err, s.objects.Close())
}
