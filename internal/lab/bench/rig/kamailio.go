package rig

import (
	"context"
	_ "embed"
	"errors"
	"fmt"
	"strconv"
	"syscall"
	"time"

	"github.com/prometheus/procfs"

	"github.com/pocedge/pocedge/internal/lab/bench/cpu"
)

//go:embed kamailio.cfg
var kamailioConfig string

// StartKamailio puts Kamailio and rtpengine where the edge would be.
func (r *Rig) StartKamailio(ctx context.Context, workers int, engineOptions []string) error {
	program, err := find("kamailio", "kamailio")
	if err != nil {
		return err
	}
	if _, err := r.startEngine(ctx, 0, 30000, engineOptions); err != nil {
		return err
	}
	config, err := r.write("kamailio.cfg", kamailioConfig)
	if err != nil {
		return err
	}
	command := r.pinned(program, "-f", config, "-DD", "-E", "-Y", r.directory, "-n", strconv.Itoa(workers), "-m", "1024", "-x", "fm", "-X", "fm")
	// As the first process of a PID namespace it takes its workers with it, however it ends.
	command.SysProcAttr = &syscall.SysProcAttr{Cloneflags: syscall.CLONE_NEWPID}
	p, err := r.measure(ctx, "kamailio", command, func() error { return r.ping(ctx) })
	if err != nil {
		return err
	}
	// Workers answer only once all have been started.
	children, err := cpu.Find(func(process procfs.ProcStat) bool { return process.PPID == p.pids[0] })
	p.pids = append(p.pids, children...)
	return err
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
