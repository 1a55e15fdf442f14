// Package netlab builds small networks out of Linux network namespaces.
//
// The namespaces have no name and no way out, so nothing sent in them reaches
// the host's network and nothing is left when the process ends, however it ends.
package netlab

import (
	"context"
	"errors"
	"fmt"
	"io/fs"
	"net"
	"net/netip"
	"os"
	"os/exec"
	"runtime"
	"strings"
	"sync"
	"syscall"

	"github.com/vishvananda/netlink"
	"github.com/vishvananda/netns"
	"golang.org/x/sys/unix"
)

// Namespace is one host of the network.
type Namespace struct {
	handle  netns.NsHandle
	netlink *netlink.Handle

	// One thread lives in the namespace and is the parent of its commands,
	// because the kernel ties a child's death signal to the parent thread.
	jobs   chan func()
	closed chan struct{}
	close  sync.Once
}

// Available returns nil if this process may build networks, or else the reason why not.
func Available() error {
	ns, err := New()
	if err != nil {
		return err
	}
	ns.Close()
	return nil
}

// New makes a namespace that has only its loopback device, which is up.
func New() (*Namespace, error) {
	ns := &Namespace{handle: netns.None(), jobs: make(chan func()), closed: make(chan struct{})}
	entered := make(chan error)
	onSpareThread(func() {
		entered <- ns.create()
		for {
			select {
			case job := <-ns.jobs:
				job()
			case <-ns.closed:
				return
			}
		}
	})
	if err := <-entered; err != nil {
		ns.Close()
		return nil, fmt.Errorf("make a network namespace: %w", err)
	}
	return ns, nil
}

// create moves the calling thread into a new namespace and prepares it.
func (ns *Namespace) create() (err error) {
	if ns.handle, err = netns.New(); err != nil {
		return err
	}
	if ns.netlink, err = netlink.NewHandle(unix.NETLINK_ROUTE); err != nil {
		return err
	}
	// A new namespace copies the host's IPv4 settings; these must not vary with the host.
	for _, key := range []string{
		"net.ipv4.ip_forward", "net.ipv4.conf.all.rp_filter", "net.ipv4.conf.default.rp_filter",
		"net.ipv6.conf.all.accept_dad", "net.ipv6.conf.default.accept_dad",
	} {
		if err := writeSysctl(key, "0"); err != nil && !errors.Is(err, fs.ErrNotExist) {
			return err
		}
	}
	lo, err := ns.netlink.LinkByName("lo")
	if err != nil {
		return err
	}
	return ns.netlink.LinkSetUp(lo)
}

// onSpareThread runs f on a thread that ends when f returns. The main thread
// will not do: it cannot end, and /proc/self shows its namespace.
func onSpareThread(f func()) {
	locked := make(chan struct{})
	go func() {
		runtime.LockOSThread()
		if unix.Gettid() == unix.Getpid() {
			onSpareThread(f)
			runtime.UnlockOSThread()
			close(locked)
			return
		}
		close(locked)
		f()
	}()
	<-locked
}

// Close kills the commands started in the namespace. The kernel removes the
// namespace and its devices once the sockets opened in it are closed too.
func (ns *Namespace) Close() {
	ns.close.Do(func() {
		close(ns.closed)
		if ns.netlink != nil {
			ns.netlink.Close()
		}
		if ns.handle.IsOpen() {
			ns.handle.Close()
		}
	})
}

// Handle identifies the namespace to the netlink package. It is valid until Close.
func (ns *Namespace) Handle() netns.NsHandle { return ns.handle }

// Netlink reaches the namespace's devices, routes and neighbours from any goroutine.
func (ns *Namespace) Netlink() *netlink.Handle { return ns.netlink }

// Do calls f inside the namespace. Sockets that f opens stay there for good,
// but goroutines that f starts run outside: a server that opens sockets as it
// goes belongs in a process of its own, see Start.
func (ns *Namespace) Do(f func() error) (err error) {
	runtime.LockOSThread()
	home, err := netns.Get()
	if err != nil {
		runtime.UnlockOSThread()
		return fmt.Errorf("enter namespace: %w", err)
	}
	defer home.Close()
	if err := netns.Set(ns.handle); err != nil {
		runtime.UnlockOSThread()
		return fmt.Errorf("enter namespace: %w", err)
	}
	defer func() {
		if stuck := netns.Set(home); stuck != nil {
			// The thread stays locked, so that no other goroutine inherits it.
			err = errors.Join(err, fmt.Errorf("leave namespace: %w", stuck))
			return
		}
		runtime.UnlockOSThread()
	}()
	return f()
}

// Start starts cmd inside the namespace; the caller waits for it. The command
// is killed when the namespace is closed or this process dies.
func (ns *Namespace) Start(cmd *exec.Cmd) error {
	if cmd.SysProcAttr == nil {
		cmd.SysProcAttr = &syscall.SysProcAttr{}
	}
	cmd.SysProcAttr.Pdeathsig = syscall.SIGKILL
	started := make(chan error)
	select {
	case ns.jobs <- func() { started <- cmd.Start() }:
		return <-started
	case <-ns.closed:
		return fmt.Errorf("start %s: the namespace is closed", cmd.Path)
	}
}

// ListenUDP opens a socket inside the namespace. Port 0 takes a free one.
func (ns *Namespace) ListenUDP(local netip.AddrPort) (conn *net.UDPConn, err error) {
	err = ns.Do(func() error {
		conn, err = net.ListenUDP("udp", net.UDPAddrFromAddrPort(local))
		return err
	})
	return conn, err
}

// DialContext connects from inside the namespace, and fits http.Transport.
// The address must be numeric, as a name would be resolved outside.
func (ns *Namespace) DialContext(ctx context.Context, network, address string) (conn net.Conn, err error) {
	if _, err := netip.ParseAddrPort(address); err != nil {
		return nil, fmt.Errorf("dial %q: want IP:PORT: %w", address, err)
	}
	err = ns.Do(func() error {
		conn, err = new(net.Dialer).DialContext(ctx, network, address)
		return err
	})
	return conn, err
}

// Sysctl sets one of the namespace's own settings, such as net.ipv4.ip_forward.
func (ns *Namespace) Sysctl(key, value string) error {
	if !strings.HasPrefix(key, "net.") {
		return fmt.Errorf("sysctl %s is not local to a network namespace", key)
	}
	return ns.Do(func() error { return writeSysctl(key, value) })
}

func writeSysctl(key, value string) error {
	return os.WriteFile("/proc/sys/"+strings.ReplaceAll(key, ".", "/"), []byte(value), 0)
}
