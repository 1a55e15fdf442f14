// Package bpf forwards RTP inside the Linux kernel, with XDP or TCX.
//
// A [Forwarder] is attached to the interfaces that hold the media addresses. Each [Flow] has a
// [Rule], which says where its packets come from and go to, and a [State], which the kernel and
// user space both update. A packet that the kernel cannot forward reaches the ordinary socket
// untouched, so the caller must be able to relay every flow by itself.
package bpf

//go:generate go tool bpf2go -cc clang-14 -strip llvm-strip-14 -type rule_flag -type gate -type phase -type punt -type drop forward forward.c -- -mcpu=v3 -Wall -Werror -I/usr/include/x86_64-linux-gnu -I/usr/include/aarch64-linux-gnu

import (
	"cmp"
	"errors"
	"fmt"
	"log/slog"
	"net/netip"
	"sync"

	"github.com/cilium/ebpf/link"
)

const defaultMaxFlows = 32768

// Config says where and how to forward.
type Config struct {
	Mode      Mode
	Addresses []netip.Addr // the local media addresses
	MaxFlows  int          // 0 means 32,768
	Logger    *slog.Logger // nil means slog.Default()
}

// Forwarder is the kernel program with its maps. It is safe for concurrent use.
type Forwarder struct {
	objects  forwardObjects
	links    []link.Link
	network  *network
	watchers sync.WaitGroup

	mu        sync.Mutex
	closed    bool
	states    *stateTable
	installed int
	routes    map[routeKey]*route
	via       map[neighbour]map[*route]struct{}
}

// Open attaches a forwarder in the calling thread's network namespace, and logs and returns the mode
// of each interface. The forwarder is nil if all forwarding is left to user space. That is an error
// if the mode is XDP or TCX, as is any interface that cannot have the mode.
func Open(config Config) (*Forwarder, []Attachment, error) {
	f := &Forwarder{routes: map[routeKey]*route{}, via: map[neighbour]map[*route]struct{}{}}
	attachments, err := f.choose(config, cmp.Or(config.MaxFlows, defaultMaxFlows), f.attach)
	if err != nil {
		return nil, nil, errors.Join(err, f.Close())
	}
	report(cmp.Or(config.Logger, slog.Default()), attachments)
	if len(f.links) == 0 {
		return nil, attachments, f.Close()
	}
	f.watch()
	return f, attachments, nil
}

// Plan returns what Open would, and attaches nothing. A driver can still refuse XDP when it is
// attached, for the sake of its MTU or queues; Open then takes TCX if the mode is Auto.
func Plan(config Config) ([]Attachment, error) {
	f := &Forwarder{}
	attachments, err := f.choose(config, 1, f.canAttach)
	return attachments, errors.Join(err, f.Close())
}

func report(logger *slog.Logger, attachments []Attachment) {
	said := map[string]bool{}
	for _, a := range attachments {
		switch {
		case a.Mode != Off:
			logger.Info("forwarding media in the kernel", "interface", a.Interface, "mode", a.Mode.String(), "reason", a.Reason)
		case !said[a.Reason]:
			said[a.Reason] = true
			logger.Info("forwarding media in user space", "reason", a.Reason)
		}
	}
}

func (f *Forwarder) load(maxFlows int) error {
	if err := checkPrivilege(); err != nil {
		return err
	}
	spec, err := loadForward()
	if err != nil {
		return err
	}
	spec.Maps["rules"].MaxEntries = uint32(maxFlows)
	spec.Maps["states"].MaxEntries = uint32(maxFlows)
	var objects forwardObjects
	if err := spec.LoadAndAssign(&objects, nil); err != nil {
		return fmt.Errorf("the kernel refused the program: %w", err)
	}
	f.objects = objects
	f.states, err = mapStates(objects.States)
	return err
}

// Close detaches the program. It does nothing on a nil Forwarder.
func (f *Forwarder) Close() error {
	if f == nil {
		return nil
	}
	f.mu.Lock()
	if f.closed {
		f.mu.Unlock()
		return nil
	}
	f.closed = true
	err := errors.Join(f.detach(), f.objects.Close())
	if f.states != nil {
		f.states.unmapIfIdle()
	}
	if f.network != nil {
		f.network.close()
	}
	f.mu.Unlock()
	f.watchers.Wait()
	return err
}
