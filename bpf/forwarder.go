// Package bpf forwards RTP inside the Linux kernel, with XDP or TCX.
//
// A [Forwarder] is attached to the interfaces that hold the media addresses. Each [Flow] has a
// [Rule], which says where its packets come from and go to, and a [State], which the kernel and
// user space both update. A packet that the kernel cannot forward reaches the ordinary socket
// untouched, so the caller must be able to relay every flow by itself.
package bpf

//go:generate go tool bpf2go -cc clang-14 -strip llvm-strip-14 -type key -type rule_flag -type modes -type gate -type phase -type punt -type drop -type record forward forward.c -- -mcpu=v3 -Wall -Werror -I/usr/include/x86_64-linux-gnu -I/usr/include/aarch64-linux-gnu

import (
	"cmp"
	"errors"
	"fmt"
	"log/slog"
	"net/netip"
	"slices"
	"sync"
	"sync/atomic"
	"time"

	"github.com/cilium/ebpf"
	"github.com/cilium/ebpf/link"
	"github.com/vishvananda/netlink"
)

const defaultMaxFlows = 65536 // which take 30 MB of the kernel's memory

// Config says where and how to forward.
type Config struct {
	Mode      Mode
	Addresses []netip.Addr // the local media addresses
	MaxFlows  int          // 0 means 65,536; there is always room for the flows that are taken over
	Logger    *slog.Logger // nil means slog.Default()

	// Pin is a directory on a bpffs, through which flows outlive the process and pass to the next.
	// If it is empty or cannot be used, they end with the process.
	Pin string
	// Lease is how long flows go on running while the process is stopped or down. 0 means 5 minutes.
	Lease time.Duration
	// RouteWait bounds how long [Flow.Set] waits for a next hop, since netlink stalls while any device
	// is being reset. The flow's packets go up until the hop is known. 0 means no bound.
	RouteWait time.Duration
}

// Forwarder is the kernel program with its maps. It is safe for concurrent use.
type Forwarder struct {
	config     Config
	objects    forwardObjects
	layout     layout
	pins       *pinDirectory // nil if nothing is pinned
	network    *network
	changed    chan struct{} // asks for a fresh look at the network
	done       chan struct{}
	background sync.WaitGroup

	// host orders all use of netlink. It is taken before mu, so that flows never wait for netlink under mu.
	host         sync.Mutex
	mode         Mode
	devices      []netlink.Link // that hold the media addresses and have the program
	links        map[hook]link.Link
	served       map[netip.Addr]bool // the addresses of devices
	failedAttach failedAttach
	attachError  string      // with attaching, as last logged
	stalled      atomic.Bool // a look-up has outlasted Config.RouteWait, and has not ended

	mu       sync.Mutex
	closed   bool // changed only with host held too
	rules    ruleTable
	states   stateTable
	control  mapped[forwardControl]
	senders  senderFilter
	orphans  orphans
	captures captures

	installed, stranded int
	missed              uint64
	routes              map[routeKey]*route
	unused              map[*route]struct{} // that had no flows at some time since the last renewal
	via                 map[neighbour]map[*route]struct{}
}

func newForwarder(config Config) *Forwarder {
	config.Addresses = slices.Clone(config.Addresses)
	config.MaxFlows = cmp.Or(config.MaxFlows, defaultMaxFlows)
	config.Logger = cmp.Or(config.Logger, slog.Default())
	config.Lease = cmp.Or(max(0, config.Lease), defaultLease)
	return &Forwarder{
		config: config, changed: make(chan struct{}, 1), done: make(chan struct{}),
		links: map[hook]link.Link{}, routes: map[routeKey]*route{}, unused: map[*route]struct{}{},
		via: map[neighbour]map[*route]struct{}{},
	}
}

// Open attaches a forwarder in the calling thread's network namespace, and logs and returns the mode
// of each interface. The forwarder is nil if all forwarding is left to user space. That is an error
// if the mode is XDP or TCX, as is any interface that cannot have the mode.
//
// What an earlier run left under Config.Pin is taken over without a gap, and runs until it is adopted
// or [Forwarder.Restored] is called. It is removed if the forwarder is nil, and stays after an error.
func Open(config Config) (*Forwarder, []Attachment, error) {
	f := newForwarder(config)
	var earlier inheritance
	defer earlier.close()
	attachments, err := f.choose(func() error { return f.inherit(&earlier) }, f.attach)
	if err == nil && f.devices != nil {
		err = f.takeOver(&earlier)
	}
	if err != nil {
		return nil, nil, errors.Join(err, f.Leave())
	}
	report(f.config.Logger, attachments)
	if f.devices == nil {
		err := f.Leave()
		if _, failure := Remove(config.Pin); failure != nil {
			f.config.Logger.Warn("cannot remove the flows of an earlier run", "error", failure)
		}
		return nil, attachments, err
	}
	f.background.Go(f.keepLease)
	f.background.Go(f.listen)
	f.background.Go(f.followChanges)
	return f, attachments, nil
}

// Plan returns what Open would, and attaches nothing. A driver can still refuse XDP when it is
// attached, for the sake of its MTU or queues; Open then takes TCX if the mode is Auto.
// [Diagnose] tells how to mend what stands in the way.
func Plan(config Config) ([]Attachment, error) {
	f := newForwarder(config)
	attachments, err := f.choose(tryLoading, f.canAttach)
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

func specify(rules *ruleTable, maxFlows int) (*ebpf.CollectionSpec, error) {
	spec, err := loadForward()
	if err != nil {
		return nil, err
	}
	spec.Maps[forwardMapStates].MaxEntries = uint32(maxFlows)
	return spec, rules.configure(spec, maxFlows)
}

func load(spec *ebpf.CollectionSpec, existing map[string]*ebpf.Map) (forwardObjects, error) {
	var objects forwardObjects
	if err := spec.LoadAndAssign(&objects, &ebpf.CollectionOptions{MapReplacements: existing}); err != nil {
		return forwardObjects{}, fmt.Errorf("the kernel refused the program: %w", err)
	}
	return objects, nil
}

func tryLoading() error {
	spec, err := specify(&ruleTable{}, 1)
	if err != nil {
		return err
	}
	objects, err := load(spec, nil)
	return errors.Join(err, objects.Close())
}

// Close detaches the program and removes its pins. It does nothing on a nil Forwarder.
func (f *Forwarder) Close() error { return f.end(true) }

// Leave is like Close, but what is pinned goes on running until its lease is over or the next run takes it.
func (f *Forwarder) Leave() error { return f.end(false) }

func (f *Forwarder) end(remove bool) (err error) {
	if f == nil {
		return nil
	}
	defer f.background.Wait()
	f.host.Lock()
	defer f.host.Unlock()
	f.mu.Lock()
	defer f.mu.Unlock()
	if f.closed {
		return nil
	}
	f.closed = true
	close(f.done)
	f.endGuardLease()
	for _, attached := range f.links {
		if remove || f.pins == nil {
			err = errors.Join(err, destroy(attached))
		} else {
			err = errors.Join(err, attached.Close())
		}
	}
	if remove && f.pins != nil {
		_, failure := f.pins.empty()
		err = errors.Join(err, failure)
	}
	err = errors.Join(err, f.captures.close(), f.objects.Close(), f.pins.close())
	f.rules.unmap()
	f.control.unmap()
	f.senders.unmap()
	if f.states.lent == 0 {
		f.states.unmap()
	}
	if f.network != nil {
		f.network.close()
	}
	return err
}
