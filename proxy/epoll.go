package proxy

import (
	"errors"
	"os"
	"syscall"
	"time"
	"unsafe"

	"golang.org/x/sys/unix"
)

// waiter lets a goroutine wait for an epoll set as it would for a socket: in Go's scheduler.
// A thread blocked in epoll_wait keeps its processor from other goroutines until the runtime notices.
//
// It is an epoll set around the first, and fires once for each wait: again at once, if the set is still ready.
type epollWaiter struct {
	file  *os.File
	conn  syscall.RawConn
	inner int
	event [1]unix.EpollEvent
}

const oneShot = unix.EPOLLIN | unix.EPOLLONESHOT

func newEpollWaiter(watched int) (*epollWaiter, error) {
	fd, err := newEpoll()
	if err != nil {
		return nil, err
	}
	if err := errors.Join(epollAdd(fd, watched, oneShot), unix.SetNonblock(fd, true)); err != nil {
		return nil, errors.Join(err, unix.Close(fd))
	}
	w := &epollWaiter{file: os.NewFile(uintptr(fd), "epoll"), inner: watched}
	w.conn, err = w.file.SyscallConn()
	// Only a file that the scheduler has accepted can have a deadline.
	if err := errors.Join(err, w.file.SetDeadline(time.Time{})); err != nil {
		return nil, errors.Join(err, w.file.Close())
	}
	return w, nil
}

// onReady calls f whenever the set is ready, until the waiter is closed. Even if the set stays ready,
// the goroutines that the network has woken get their turn between two calls.
func (w *epollWaiter) onReady(f func()) {
	_ = w.conn.Read(func(fd uintptr) (done bool) { // it ends only by being closed
		pollReady(int(fd), w.event[:])
		f()
		w.event[0].Events = oneShot
		// This fails only for a descriptor that is not in the set.
		_, _, _ = unix.RawSyscall6(unix.SYS_EPOLL_CTL, fd, unix.EPOLL_CTL_MOD, uintptr(w.inner), uintptr(unsafe.Pointer(&w.event)), 0, 0)
		return false
	})
}

// close waits for the call of f that is under way.
func (w *epollWaiter) close() error { return w.file.Close() }

func newEpoll() (int, error) {
	fd, err := unix.EpollCreate1(unix.EPOLL_CLOEXEC)
	return fd, os.NewSyscallError("epoll_create1", err)
}

func epollAdd(epoll, fd int, events uint32) error {
	return os.NewSyscallError("epoll_ctl", unix.EpollCtl(epoll, unix.EPOLL_CTL_ADD, fd, &unix.EpollEvent{Events: events, Fd: int32(fd)}))
}

// pollReady does not wait. Like every call on the packets' way it is raw: any other wakes the runtime's monitor thread.
func pollReady(epoll int, room []unix.EpollEvent) []unix.EpollEvent {
	n, _, errno := unix.RawSyscall6(unix.SYS_EPOLL_PWAIT, uintptr(epoll), uintptr(unsafe.Pointer(&room[0])), uintptr(len(room)), 0, 0, 0)
	if errno != 0 {
		return nil
	}
	return room[:n]
}
