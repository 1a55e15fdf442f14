// Package hep copies SIP and RTCP to a collector such as Homer, as HEP3 over UDP.
package hep

import (
	"bytes"
	"fmt"
	"net"
	"strings"
	"sync"
	"sync/atomic"
	"syscall"
	"time"

	"github.com/pocedge/pocedge/internal/config"
	"github.com/pocedge/pocedge/internal/config/textfile"
	"github.com/pocedge/pocedge/internal/observe/backlog"
	"github.com/pocedge/pocedge/internal/observe/event"
	"github.com/pocedge/pocedge/internal/observe/trace"
	"github.com/pocedge/pocedge/sip"
)

const (
	queueLength = 16384
	maxPassword = 1024
)

// Exporter sends in the background, and drops rather than hold up its callers.
// Its methods may be called from any goroutine, and do nothing on a nil Exporter.
type Exporter struct {
	config   config.HEP
	password string
	conn     *net.UDPConn
	queue    chan packet
	backlog  backlog.Bytes
	closing  chan struct{}
	once     sync.Once

	sent, dropped atomic.Uint64
}

// Open returns nil if there is no collector.
func Open(c config.HEP) (*Exporter, error) {
	if !c.Collector.IsValid() {
		return nil, nil
	}
	x := &Exporter{config: c, queue: make(chan packet, queueLength), closing: make(chan struct{})}
	if c.PasswordFile != "" {
		text, err := textfile.Read(c.PasswordFile, maxPassword)
		if err != nil {
			return nil, fmt.Errorf("hep.password_file: %w", err)
		}
		x.password = strings.TrimSpace(text)
	}
	var err error
	// Not connected, so that a collector with no route to it does not stop the start.
	if x.conn, err = net.ListenUDP("udp", nil); err != nil {
		return nil, fmt.Errorf("hep.collector: %w", err)
	}
	_ = x.conn.SetReadBuffer(0) // nothing is read; the default only wastes memory
	go x.run()
	return x, nil
}

// Observe exports SIP messages, with their credentials and keys masked, and the reports in RTCP.
func (x *Exporter) Observe(e event.Event) {
	if x == nil {
		return
	}
	switch e := e.(type) {
	case event.Message:
		x.enqueue(sipPacket(e))
	case event.RTCP:
		x.enqueue(packet{time.Now(), e.From, e.To, syscall.IPPROTO_UDP, protocolRTCP, e.CallID, bytes.Clone(e.Data)})
	}
}

func sipPacket(m event.Message) packet {
	p := packet{at: time.Now(), from: m.Flow.Remote, to: m.Flow.Local, transport: syscall.IPPROTO_TCP, protocol: protocolSIP, payload: bytes.Clone(m.Data)}
	if m.Sent {
		p.from, p.to = p.to, p.from
	}
	if m.Flow.Transport == sip.UDP {
		p.transport = syscall.IPPROTO_UDP
	}
	return p
}

func (x *Exporter) enqueue(p packet) {
	if !backlog.Send(&x.backlog, x.queue, p, len(p.payload)) {
		x.dropped.Add(1)
	}
}

func (x *Exporter) run() {
	for {
		select {
		case <-x.closing:
			return
		case p := <-x.queue:
			x.backlog.Taken(len(p.payload))
			x.send(p)
		}
	}
}

func (x *Exporter) send(p packet) {
	if p.protocol == protocolSIP {
		p.payload = trace.Mask(p.payload)
	} else if p.payload = reportJSON(p.payload); p.payload == nil {
		return
	}
	if _, err := x.conn.WriteToUDPAddrPort(p.marshal(uint32(x.config.ID), x.password), x.config.Collector); err != nil {
		x.dropped.Add(1)
	} else {
		x.sent.Add(1)
	}
}

// Counts returns how many packets were sent, and how many could not be.
func (x *Exporter) Counts() (sent, dropped uint64) {
	if x == nil {
		return 0, 0
	}
	return x.sent.Load(), x.dropped.Load()
}

// Close stops sending.
func (x *Exporter) Close() {
	if x != nil {
		x.once.Do(func() {
			close(x.closing)
			x.conn.Close()
		})
	}
}
