package traffic

import (
	"errors"
	"fmt"
	"net/netip"
	"time"

	"github.com/cilium/ebpf"
	"github.com/cilium/ebpf/link"
)

//go:generate go tool bpf2go -cc clang-14 -strip llvm-strip-14 listeners listeners.c -- -mcpu=v3 -Wall -Werror -I/usr/include/x86_64-linux-gnu -I/usr/include/aarch64-linux-gnu

// Listeners takes a burst off a device for the members of a group, and lets all other traffic by.
type Listeners struct {
	objects listenersObjects
	link    link.Link
}

// Listen plays members whose addresses follow one another, on a device of the calling thread's network namespace.
func Listen(device int, first netip.Addr, mediaPort, floorPort uint16) (*Listeners, error) {
	spec, err := loadListeners()
	if err != nil {
		return nil, err
	}
	l := &Listeners{}
	if err := errors.Join(
		spec.Variables["first_address"].Set(wire.Uint32(first.AsSlice())),
		spec.Variables["media_port"].Set(mediaPort),
		spec.Variables["floor_port"].Set(floorPort),
		spec.LoadAndAssign(&l.objects, nil),
	); err != nil {
		return nil, fmt.Errorf("load the listeners: %w", err)
	}
	if l.link, err = link.AttachTCX(link.TCXOptions{Program: l.objects.Hear, Interface: device, Attach: ebpf.AttachTCXIngress}); err != nil {
		return nil, errors.Join(err, l.objects.Close())
	}
	return l, nil
}

// Close detaches the listeners.
func (l *Listeners) Close() error { return errors.Join(l.link.Close(), l.objects.Close()) }

// Arrived counts Taken and RTP, whether they were right or not.
func (l *Listeners) Arrived() (count uint64, _ error) {
	err := l.objects.Arrived.Get(&count)
	return count, err
}

// Heard is what reached the members.
type Heard struct {
	Members    []Listener // by address
	Crossed    uint64     // meant for another member
	Disordered uint64     // repeated or overtaken
}

// Listener is what reached one member. Times are on the clock of the packets, and 0 for never.
type Listener struct {
	Taken, FirstPacket time.Duration
	Slowest            time.Duration // the longest delay of a packet
	Packets            int           // its own, in order
}

// Heard returns what has reached the first count members.
func (l *Listeners) Heard(count int) (heard Heard, _ error) {
	members := make([]listenersHeard, MaxFlows)
	err := errors.Join(l.objects.Members.Get(members), l.objects.Crossed.Get(&heard.Crossed), l.objects.Disordered.Get(&heard.Disordered))
	for _, m := range members[:count] {
		heard.Members = append(heard.Members, Listener{time.Duration(m.Taken), time.Duration(m.First), time.Duration(m.Slowest), int(m.Packets)})
	}
	return heard, err
}
