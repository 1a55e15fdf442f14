package traffic

import (
	"context"
	"encoding/binary"
	"errors"
	"net"
	"time"

	"golang.org/x/net/ipv4"
	"golang.org/x/sys/unix"
)

// Received is what came to a socket.
type Received struct {
	Tally
	Missing    uint64 // numbers that flows skipped
	Overflowed uint64 // dropped at this socket, by the time of the last packet read
	First      int64  // when the first was delivered
	Early      uint64 // arrived before they were sent: the two clocks differ

	timestamps [MaxFlows]uint32
}

// Receive verifies and times the packets that come to conn, until ctx ends. The kernel has
// verified their checksums.
func Receive(ctx context.Context, conn *net.UDPConn) (*Received, error) {
	if err := prepare(conn); err != nil {
		return nil, err
	}
	defer context.AfterFunc(ctx, func() { _ = conn.SetReadDeadline(time.Now()) })()
	messages := make([]ipv4.Message, batchSize)
	for i := range messages {
		messages[i] = ipv4.Message{Buffers: [][]byte{make([]byte, 2048)}, OOB: make([]byte, unix.CmsgSpace(4))}
	}
	r, batches := &Received{}, ipv4.NewPacketConn(conn) // reading is the same for IPv6
	for {
		count, err := batches.ReadBatch(messages, 0)
		if err != nil {
			if ctx.Err() != nil {
				err = nil
			}
			return r, err
		}
		now := time.Now().UnixNano()
		for _, m := range messages[:count] {
			r.take(m.Buffers[0][:m.N], now)
			if m.NN >= unix.CmsgLen(4) {
				r.Overflowed = uint64(binary.NativeEndian.Uint32(m.OOB[unix.CmsgLen(0):]))
			}
		}
	}
}

func prepare(conn *net.UDPConn) error {
	raw, err := conn.SyscallConn()
	if err != nil {
		return err
	}
	controlErr := raw.Control(func(fd uintptr) { err = unix.SetsockoptInt(int(fd), unix.SOL_SOCKET, unix.SO_RXQ_OVFL, 1) })
	return errors.Join(controlErr, err, conn.SetReadBuffer(1<<26)) // the kernel grants up to net.core.rmem_max
}

func (r *Received) take(packet []byte, now int64) {
	flow, timestamp, sent, intact := readRTP(packet)
	if !intact {
		r.Invalid++
		return
	}
	ahead := int32(timestamp - r.timestamps[flow])
	switch {
	case r.timestamps[flow] == 0:
		r.Flows++
	case ahead <= 0:
		r.Disordered++
		return
	default:
		r.Missing += uint64(ahead/samplesPerFrame - 1)
	}
	if r.Delivered++; r.Delivered == 1 {
		r.First = now
	}
	if now < sent {
		r.Early++
	}
	r.timestamps[flow], r.Last = timestamp, now
	r.Delays.Add(time.Duration(now-sent), 1)
}
