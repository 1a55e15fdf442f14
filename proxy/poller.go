package proxy

import (
	"encoding/binary"
	"errors"
	"os"
	"sync"

	"golang.org/x/sys/unix"
)

const maxReady = 128

// poller reads many sockets from one goroutine.
type poller struct {
	relay       *Relay
	epoll, wake int

	// mu is held while a socket is read, so that its descriptor cannot be closed and reused meanwhile.
	mu      sync.Mutex
	sockets map[int32]*socket // nil once closed
}

func newPoller(r *Relay) (*poller, error) {
	epoll, err := unix.EpollCreate1(unix.EPOLL_CLOEXEC)
	if err != nil {
		return nil, os.NewSyscallError("epoll_create1", err)
	}
	wake, err := unix.Eventfd(0, unix.EFD_CLOEXEC)
	if err != nil {
		return nil, errors.Join(os.NewSyscallError("eventfd", err), unix.Close(epoll))
	}
	p := &poller{relay: r, epoll: epoll, wake: wake, sockets: map[int32]*socket{}}
	if err := p.watch(wake); err != nil {
		p.close()
		return nil, err
	}
	return p, nil
}

func (p *poller) watch(fd int) error {
	return os.NewSyscallError("epoll_ctl", unix.EpollCtl(p.epoll, unix.EPOLL_CTL_ADD, fd, &unix.EpollEvent{Events: unix.EPOLLIN, Fd: int32(fd)}))
}

func (p *poller) add(s *socket) error {
	p.mu.Lock()
	defer p.mu.Unlock()
	if p.sockets == nil {
		return ErrClosed
	}
	if err := p.watch(s.fd); err != nil {
		return err
	}
	p.sockets[int32(s.fd)] = s
	return nil
}

func (p *poller) remove(s *socket) {
	p.mu.Lock()
	defer p.mu.Unlock()
	if p.sockets != nil {
		// Closing is not enough while a child process that is being started has a copy of the descriptor.
		_ = unix.EpollCtl(p.epoll, unix.EPOLL_CTL_DEL, s.fd, nil)
		delete(p.sockets, int32(s.fd))
	}
}

// run takes one batch from each ready socket in turn, so that a flooded one cannot starve the rest.
func (p *poller) run() {
	ready := make([]unix.EpollEvent, maxReady)
	in, w := newInbox(), newWorker(p.relay)
	for {
		n, err := unix.EpollWait(p.epoll, ready, -1)
		if err != nil {
			continue // interrupted by a signal
		}
		for _, event := range ready[:n] {
			if int(event.Fd) == p.wake {
				return
			}
			if s, count := p.read(event.Fd, in); count > 0 {
				w.takeBatch(s, in, count)
			}
		}
	}
}

func (p *poller) read(fd int32, in *inbox) (*socket, int) {
	p.mu.Lock()
	defer p.mu.Unlock()
	s := p.sockets[fd]
	if s == nil {
		return nil, 0
	}
	count := in.receive(s)
	if count == batchSize { // only a long queue can have overflowed
		p.relay.counts.drops[dropOverflow].Add(uint64(s.newOverflows()))
	}
	return s, count
}

func (p *poller) stop() error {
	_, err := unix.Write(p.wake, binary.NativeEndian.AppendUint64(nil, 1))
	return os.NewSyscallError("write", err)
}

func (p *poller) close() {
	p.mu.Lock()
	defer p.mu.Unlock()
	p.sockets = nil
	_, _ = unix.Close(p.epoll), unix.Close(p.wake)
}
