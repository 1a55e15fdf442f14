package bpf

import (
	"errors"
	"fmt"
	"maps"
	"net/netip"
	"slices"
	"syscall"
	"time"

	"github.com/vishvananda/netlink"
	"golang.org/x/sys/unix"
)

// refreshPause bounds the work that a storm of routing changes can cause.
const refreshPause = 20 * time.Millisecond

// attachRetry is for obstacles that go away unannounced, as those at the far end of a veth do.
const attachRetry = 2 * time.Second

// listen reads the network's events until the forwarder is closed.
func (f *Forwarder) listen() {
	for {
		messages, _, err := f.network.events.Receive()
		if err == nil && f.followNeighbours(messages) {
			continue
		}
		// After an overflow the socket still works, but what is queued in it is older than what was lost.
		if err != nil {
			if !f.pause(refreshPause) {
				return
			}
			f.withHost(f.resubscribe)
		}
		f.requestRescan()
	}
}

func (f *Forwarder) resubscribe() {
	n := f.network
	n.events.Close()
	_ = n.inside(func() error { // after a failure the closed socket brings listen back here
		events, err := subscribe()
		if err == nil {
			n.events = events
		}
		return err
	})
}

func (f *Forwarder) requestRescan() {
	select {
	case f.changed <- struct{}{}:
	default:
	}
}

// pause reports whether the forwarder is still open.
func (f *Forwarder) pause(d time.Duration) bool {
	select {
	case <-f.done:
		return false
	case <-time.After(d):
		return true
	}
}

func (f *Forwarder) followChanges() {
	var retry <-chan time.Time
	for f.pause(refreshPause) {
		select {
		case <-f.done:
			return
		case <-f.changed:
		case <-retry:
		}
		var routes []*route
		f.withHost(func() {
			f.network.forgetAll()
			f.logAttachError(errors.Join(f.network.inside(f.followDevices), f.findServed()))
			f.whileOpen(func() { routes = slices.Collect(maps.Values(f.routes)) })
			if retry = nil; f.attachError != "" {
				retry = time.After(attachRetry)
			}
		})
		f.refreshEach(routes)
	}
}

// failedAttach keeps an attachment that failed from being tried again on the same devices: the attempt
// can reset a device, and is itself announced as a change.
type failedAttach struct {
	devices string
	err     error
}

func describe(links []netlink.Link) (text string) {
	for _, l := range links {
		device := l.Attrs()
		text += fmt.Sprintln(device.Index, device.MTU, device.NumRxQueues, device.Xdp)
	}
	return text
}

// followDevices takes the program to wherever the media addresses are now.
func (f *Forwarder) followDevices() error {
	var links []netlink.Link
	for _, d := range f.network.devicesOf(f.config.Addresses) {
		if d.unusable == nil {
			links = append(links, d.link)
		}
	}
	// A device keeps the program while its address is away, since detaching XDP can reset it.
	if f.devices = slices.DeleteFunc(slices.Clone(links), f.lacksProgram); len(f.devices) == len(links) {
		return nil
	}
	if err := f.canAttach(f.mode, links); err != nil {
		return err
	}
	if tried := describe(links); f.failedAttach.err == nil || f.failedAttach.devices != tried {
		f.failedAttach = failedAttach{tried, f.attach(f.mode, links)}
	}
	if f.failedAttach.err != nil {
		return f.failedAttach.err
	}
	f.config.Logger.Info("the kernel forwarder has followed a media address to another interface")
	return f.commitLinks()
}

func (f *Forwarder) lacksProgram(device netlink.Link) bool {
	targets, err := f.network.targets(f.mode, []netlink.Link{device})
	if err != nil {
		return true
	}
	h := hook{f.mode, targets[0].Attrs().Index}
	return !f.network.runs(h, f.links[h])
}

// findServed notes the addresses whose packets meet the program.
func (f *Forwarder) findServed() error {
	holders, err := f.network.addresses()
	if err != nil {
		return err
	}
	f.served = map[netip.Addr]bool{}
	for address, index := range holders {
		f.served[address] = slices.ContainsFunc(f.devices, func(l netlink.Link) bool { return l.Attrs().Index == index })
	}
	return nil
}

func (f *Forwarder) logAttachError(err error) {
	before := f.attachError
	if f.attachError = ""; err != nil {
		f.attachError = err.Error()
	}
	if err != nil && f.attachError != before {
		f.config.Logger.Warn("the kernel forwarder cannot follow a change of interfaces; user space relays meanwhile", "error", err)
	}
}

// followNeighbours reports whether the messages were all about neighbours.
func (f *Forwarder) followNeighbours(messages []syscall.NetlinkMessage) bool {
	for _, m := range messages {
		if m.Header.Type != unix.RTM_NEWNEIGH && m.Header.Type != unix.RTM_DELNEIGH {
			return false
		}
		entry, err := netlink.NeighDeserialize(m.Data)
		if err != nil {
			return false
		}
		f.refreshEach(f.outdatedBy(entry, m.Header.Type == unix.RTM_DELNEIGH))
	}
	return true
}

// outdatedBy notes a neighbour's entry, and returns the routes through it that do not already agree.
func (f *Forwarder) outdatedBy(entry *netlink.Neigh, deleted bool) []*route {
	f.host.Lock() // a look-up that is under way may be about to add one
	defer f.host.Unlock()
	f.network.noteNeighbour(entry, deleted)
	f.mu.Lock()
	defer f.mu.Unlock()
	var routes []*route
	for r := range f.via[neighbour{entry.LinkIndex, toAddr(entry.IP)}] {
		if deleted || entry.State&neighbourFresh == 0 || !slices.Equal(r.nextHop.macs[:macLength], entry.HardwareAddr) {
			routes = append(routes, r)
		}
	}
	return routes
}

// refreshEach lets go of the locks between routes, so that new calls need not wait for all of them.
func (f *Forwarder) refreshEach(routes []*route) {
	for _, r := range routes {
		f.refresh(r)
	}
}

// withHost runs what uses netlink, unless the forwarder is closed.
func (f *Forwarder) withHost(do func()) {
	f.host.Lock()
	defer f.host.Unlock()
	if !f.closed {
		do()
	}
}
