package cluster

import (
	"context"
	"fmt"
	"net/netip"
	"os"
	"slices"
	"sync"

	"golang.org/x/sys/unix"

	"github.com/pocedge/pocedge/internal/config"
)

// floating follows a node's addresses through the kernel's notices.
type floating struct {
	addresses []netip.Addr

	mu      sync.Mutex
	held    bool
	changed chan struct{}
}

// Watch follows, until ctx ends, whether the host has all of these addresses on devices that are up.
func Watch(ctx context.Context, addresses []netip.Addr) (Addresses, error) {
	fd, err := unix.Socket(unix.AF_NETLINK, unix.SOCK_RAW|unix.SOCK_NONBLOCK|unix.SOCK_CLOEXEC, unix.NETLINK_ROUTE)
	if err != nil {
		return nil, fmt.Errorf("watch the host's addresses: %w", err)
	}
	notices := os.NewFile(uintptr(fd), "netlink")
	context.AfterFunc(ctx, func() { notices.Close() })
	groups := uint32(unix.RTMGRP_LINK | unix.RTMGRP_IPV4_IFADDR | unix.RTMGRP_IPV6_IFADDR)
	if err := unix.Bind(fd, &unix.SockaddrNetlink{Family: unix.AF_NETLINK, Groups: groups}); err != nil {
		return nil, fmt.Errorf("watch the host's addresses: %w", err)
	}
	f := &floating{addresses: addresses, changed: make(chan struct{})}
	f.refresh()
	go func() {
		// A notice, or the error that some were lost, is only the cue to look again.
		for buffer := make([]byte, 1); ctx.Err() == nil; f.refresh() {
			_, _ = notices.Read(buffer)
		}
	}()
	return f, nil
}

func (f *floating) refresh() {
	host, err := config.HostAddresses()
	if err != nil { // a device went while it was read, and its notice is on the way
		return
	}
	held := !slices.ContainsFunc(f.addresses, func(a netip.Addr) bool { return !a.IsLoopback() && !slices.Contains(host, a) })
	f.mu.Lock()
	defer f.mu.Unlock()
	if held != f.held {
		close(f.changed)
		f.held, f.changed = held, make(chan struct{})
	}
}

func (f *floating) Held() (bool, <-chan struct{}) {
	f.mu.Lock()
	defer f.mu.Unlock()
	return f.held, f.changed
}
