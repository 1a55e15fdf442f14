package proxy

import (
	"errors"
	"sync"

	"golang.org/x/sys/unix"
)

// maxReady is the most sockets in a round. Where there is one processor, all else waits for a round's end.
const maxReady = 32

// singleReads is how often a socket that had only one datagram is taken to have one again.
const singleReads = 7

// poller reads many sockets from one goroutine.
type poller struct {
	relay  *Relay
	epoll  int
	waiter *epollWaiter

	// mu is held while a socket is read, so that its descriptor cannot be closed and reused meanwhile.
	mu      sync.Mutex
	sockets map[int32]*socket // nil once closed
}

func newPoller(r *Relay) (*poller, error) {
	epoll, err := newEpoll()
	if err != nil {
		return nil, err
	}
	w, err := newEpollWaiter(epoll)
	if err != nil {
		return nil, errors.Join(err, unix.Close(epoll))
	}
	return &poller{relay: r, epoll: epoll, waiter: w, sockets: map[int32]*socket{}}, nil
}

func (p *poller) add(s *socket) error {
	p.mu.Lock()
	defer p.mu.Unlock()
	if p.sockets == nil {
		return ErrClosed
	}
	if err := epollAdd(p.epoll, s.fd, unix.EPOLLIN); err != nil {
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
	room := make([]unix.EpollEvent, maxReady)
	in, w := newInbox(), newWorker(p.relay)
	p.waiter.onReady(func() {
		for _, event := range pollReady(p.epoll, room) {
			if p.read(event.Fd, in); in.full() {
				w.takeAll(in)
			}
		}
		w.takeAll(in)
	})
}

func (p *poller) read(fd int32, in *inbox) {
	p.mu.Lock()
	defer p.mu.Unlock()
	s := p.sockets[fd]
	if s == nil {
		return
	}
	prefetch(spanOf(s.set))
	if s.singleReads > 0 {
		s.singleReads--
		in.receiveOne(s)
		return
	}
	switch count := in.receiveAll(s); {
	case in.full(): // only a long queue can have overflowed
		p.relay.counts.drops[dropOverflow].Add(uint64(s.newOverflows()))
	case count == 1:
		s.singleReads = singleReads
	}
}

// close ends run, and waits for the packets that it has in hand.
func (p *poller) close() error {
	err := p.waiter.close()
	p.mu.Lock()
	defer p.mu.Unlock()
	p.sockets = nil
	return errors.Join(err, unix.Close(p.epoll))
}
