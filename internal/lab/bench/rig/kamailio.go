package rig

import (
	"context"
	_ "embed"
	"errors"
	"fmt"
	"os"
	"strconv"
	"strings"
	"syscall"
	"time"

	"github.com/prometheus/procfs"
	"golang.org/x/sys/unix"

	"github.com/pocedge/pocedge/internal/lab/bench/cpu"
)

//go:embed kamailio.cfg
var kamailioConfig string

// StartKamailio puts Kamailio and rtpengine where the edge would be, for calls from handsets.
func (r *Rig) StartKamailio(ctx context.Context, workers int, engineOptions []string) error {
	_, err := r.startKamailio(ctx, workers, 1, 30000, engineOptions)
	return err
}

// StartKamailioForGroup does the same for a controlling server that invites so many members at once.
func (r *Rig) StartKamailioForGroup(ctx context.Context, members, workers int, engineOptions []string) error {
	// A member takes four ports on each side. A quarter more allows for an uneven spread.
	const ports = 5
	room, err := engineRoom(2 * ports)
	if err != nil {
		return err
	}
	engines := (members + room - 1) / room
	p, err := r.startKamailio(ctx, workers, engines, (members/engines*ports+engineSpare)&^1, engineOptions, "-A", "GROUPS")
	if err != nil {
		return err
	}
	return p.widenSIPBuffers()
}

func (r *Rig) startKamailio(ctx context.Context, workers, engines, ports int, engineOptions []string, args ...string) (*Process, error) {
	program, err := find("kamailio", "kamailio")
	if err != nil {
		return nil, err
	}
	var sockets []string
	for i := range engines {
		e, err := r.startEngine(ctx, i, ports, engineOptions)
		if err != nil {
			return nil, err
		}
		sockets = append(sockets, "udp:"+e.control.RemoteAddr().String())
	}
	config, err := r.write("kamailio.cfg", kamailioConfig)
	if err != nil {
		return nil, err
	}
	command := r.pinned(program, append(args, "-A", fmt.Sprintf("ENGINES=%q", strings.Join(sockets, " ")),
		"-f", config, "-DD", "-E", "-Y", r.directory, "-n", strconv.Itoa(workers), "-m", "1024", "-x", "fm", "-X", "fm")...)
	// As the first process of a PID namespace it takes its workers with it, however it ends.
	command.SysProcAttr = &syscall.SysProcAttr{Cloneflags: syscall.CLONE_NEWPID}
	p, err := r.measure(ctx, "kamailio", command, func() error { return r.ping(ctx) })
	if err != nil {
		return nil, err
	}
	// Workers answer only once all have been started.
	children, err := cpu.Find(func(process procfs.ProcStat) bool { return process.PPID == p.pids[0] })
	p.pids = append(p.pids, children...)
	return p, err
}

// widenSIPBuffers gives the program's SIP sockets room for any burst. An operator would raise Kamailio's
// maxbuffer and net.core.rmem_max, but the second is the whole machine's, and no benchmark's to change.
func (p *Process) widenSIPBuffers() error {
	const size, sides, lowDescriptors = 64 << 20, 2, 64
	process, err := unix.PidfdOpen(p.pids[0], 0)
	if err != nil {
		return os.NewSyscallError("pidfd_open", err)
	}
	defer unix.Close(process)
	widened := 0
	for theirs := range lowDescriptors {
		fd, err := unix.PidfdGetfd(process, theirs, 0)
		if errors.Is(err, unix.EBADF) {
			continue
		} else if err != nil {
			return os.NewSyscallError("pidfd_getfd", err)
		}
		name, _ := unix.Getsockname(fd) // nil for what is no socket
		if local, ok := name.(*unix.SockaddrInet4); ok && local.Port == SIPPort && unix.SetsockoptInt(fd, unix.SOL_SOCKET, unix.SO_RCVBUFFORCE, size) == nil {
			widened++
		}
		unix.Close(fd)
	}
	if widened < sides {
		return p.failure("the buffers of its SIP sockets could not be widened")
	}
	return nil
}

// ping returns nil if SIP is answered on the access side.
func (r *Rig) ping(ctx context.Context) error {
	conn, err := r.Edge.DialContext(ctx, "udp", EdgeAccess.String())
	if err != nil {
		return err
	}
	defer conn.Close()
	_, err = fmt.Fprintf(conn, "OPTIONS sip:%s SIP/2.0\r\nVia: SIP/2.0/UDP %s;branch=z9hG4bKping\r\nMax-Forwards: 1\r\n"+
		"From: <%[3]s>;tag=ping\r\nTo: <%[3]s>\r\nCall-ID: ping\r\nCSeq: 1 OPTIONS\r\nContent-Length: 0\r\n\r\n", EdgeAccess, conn.LocalAddr(), Group)
	if err := errors.Join(err, conn.SetReadDeadline(time.Now().Add(time.Second))); err != nil {
		return err
	}
	_, err = conn.Read(make([]byte, 2048))
	return err
}
