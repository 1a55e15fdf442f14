package traffic

import (
	"context"
	"errors"
	"math/rand/v2"
	"net"
	"net/netip"
	"os"
	"slices"
	"time"
	"unsafe"

	"golang.org/x/sys/unix"

	"github.com/pocedge/pocedge/internal/host/ktime"
	"github.com/pocedge/pocedge/tbcp"
)

// Load is what to send, and for how long.
type Load struct {
	Codec     Codec
	Rate      float64 // RTP packets a second, over all flows
	FloorRate float64 // floor messages a second
	Duration  time.Duration
}

// Sent is what a generator did.
type Sent struct {
	Offered uint64 // RTP, with what a full ring lost
	Taken   uint64 // RTP that left
	Floor   uint64
	Start   int64 // on the clock of the packets
}

// Generator sends the flows' packets in turn. Give it flows that are [Shuffled].
type Generator struct {
	fd           int
	clock        func() time.Duration
	media, floor []Path
	turn         int // RTP packets sent so far
	floorTurn    int
	taken        []byte

	from, to net.HardwareAddr // nil where the kernel makes the headers
	frames   [batchSize][headersSize + rtpSize + 160]byte
	names    [batchSize]unix.RawSockaddrInet6
	vectors  [batchSize]unix.Iovec
	messages [batchSize]message
}

// Shuffled returns flows in an order of no pattern, as many talkers would send. A sink that is given
// the same order reads its table from end to end, and so costs no more for many flows than for few.
func Shuffled[T Flow | netip.AddrPort](flows []T) []T {
	flows = slices.Clone(flows)
	rand.Shuffle(len(flows), func(i, j int) { flows[i], flows[j] = flows[j], flows[i] })
	return flows
}

// message is struct mmsghdr.
type message struct {
	unix.Msghdr
	_ uint32 // bytes sent
}

// OnDevice returns a generator that writes whole IPv4 frames, from any source, to a device of the
// calling thread's network namespace.
func OnDevice(device *net.Interface, to net.HardwareAddr, media, floor []Path) (*Generator, error) {
	fd, err := unix.Socket(unix.AF_PACKET, unix.SOCK_RAW|unix.SOCK_CLOEXEC, 0)
	if err != nil {
		return nil, os.NewSyscallError("socket", err)
	}
	g := newGenerator(fd, ktime.Now, media)
	g.from, g.to, g.floor = device.HardwareAddr, to, floor
	var takenErr error
	g.taken, takenErr = tbcp.Marshal(1, tbcp.Taken{URI: talker})
	if err := errors.Join(takenErr,
		unix.Bind(fd, &unix.SockaddrLinklayer{Ifindex: device.Index}),
		unix.SetsockoptInt(fd, unix.SOL_PACKET, unix.PACKET_QDISC_BYPASS, 1),
		unix.SetsockoptInt(fd, unix.SOL_SOCKET, unix.SO_SNDBUFFORCE, 1<<30), // only the ring may push back
	); err != nil {
		return nil, errors.Join(err, g.Close())
	}
	return g, nil
}

// OnSocket returns a generator that sends a flow to each target from a copy of conn. Its packets
// carry the time of day, which another host can compare with its own.
func OnSocket(conn *net.UDPConn, targets []netip.AddrPort) (g *Generator, err error) {
	paths := make([]Path, len(targets))
	for i, target := range Shuffled(targets) {
		paths[i].To = target
	}
	raw, err := conn.SyscallConn()
	if err != nil {
		return nil, err
	}
	var copied int
	controlErr := raw.Control(func(fd uintptr) { copied, err = unix.FcntlInt(fd, unix.F_DUPFD_CLOEXEC, 0) })
	if err := errors.Join(controlErr, err); err != nil {
		return nil, err
	}
	return newGenerator(copied, func() time.Duration { return time.Duration(time.Now().UnixNano()) }, paths), nil
}

func newGenerator(fd int, clock func() time.Duration, media []Path) *Generator {
	g := &Generator{fd: fd, clock: clock, media: media}
	for i := range g.messages {
		g.messages[i].Iov = &g.vectors[i]
		g.messages[i].SetIovlen(1)
	}
	return g
}

// Close frees the socket.
func (g *Generator) Close() error { return unix.Close(g.fd) }

// Run sends a load. It spins between packets, since no timer is fine enough.
func (g *Generator) Run(ctx context.Context, load Load) (Sent, error) {
	start, sent := time.Now(), Sent{Start: int64(g.clock())}
	media, floor := pacer{rate: load.Rate}, pacer{rate: load.FloorRate}
	for elapsed := time.Duration(0); elapsed < load.Duration && ctx.Err() == nil; {
		passed := time.Since(start) - elapsed
		elapsed += passed
		stamp := sent.Start + int64(elapsed)
		rtpDue := media.due(passed)
		stamp -= int64(media.waited()) // a floor message waits in the same ring
		floorDue := min(floor.due(passed), 1)
		rtpDue = min(rtpDue, batchSize-floorDue)
		if floorDue+rtpDue == 0 {
			continue
		}
		if floorDue > 0 {
			g.putFloor(stamp)
		}
		for i := range rtpDue {
			g.putRTP(floorDue+i, g.turn+i, load.Codec, stamp)
		}
		taken, err := g.send(floorDue + rtpDue)
		if err != nil {
			return sent, err
		}
		floorTaken := min(taken, floorDue)
		floor.sent(floorTaken, floorDue)
		media.sent(taken-floorTaken, rtpDue)
		g.floorTurn, g.turn = g.floorTurn+floorTaken, g.turn+taken-floorTaken
		sent.Floor, sent.Taken = sent.Floor+uint64(floorTaken), sent.Taken+uint64(taken-floorTaken)
	}
	sent.Offered = sent.Taken + uint64(media.overflowed)
	return sent, ctx.Err()
}

func (g *Generator) putRTP(slot, turn int, codec Codec, stamp int64) {
	flow, count := turn%len(g.media), uint32(turn/len(g.media)+1)
	frame := g.frames[slot][:headersSize+rtpSize+codec.Size]
	writeRTP(frame[headersSize:], codec.PayloadType, flow, count, stamp)
	g.address(slot, frame, g.media[flow])
}

func (g *Generator) putFloor(stamp int64) {
	frame := append(g.frames[0][:headersSize], g.taken...)
	wire.PutUint32(frame[headersSize+takenAt:], uint32(stamp))
	g.address(0, frame, g.floor[g.floorTurn%len(g.floor)])
}

func (g *Generator) address(slot int, frame []byte, path Path) {
	if g.to != nil {
		writeHeaders(frame, g.from, g.to, path)
	} else {
		frame = frame[headersSize:]
		name, m := &g.names[slot], &g.messages[slot]
		m.Name, m.Namelen = (*byte)(unsafe.Pointer(name)), unix.SizeofSockaddrInet6
		if to := path.To.Addr(); to.Is4() {
			*(*unix.RawSockaddrInet4)(unsafe.Pointer(name)) = unix.RawSockaddrInet4{Family: unix.AF_INET, Addr: to.As4()}
		} else {
			*name = unix.RawSockaddrInet6{Family: unix.AF_INET6, Addr: to.As16()}
		}
		wire.PutUint16((*[2]byte)(unsafe.Pointer(&name.Port))[:], path.To.Port())
	}
	g.vectors[slot].Base = &frame[0]
	g.vectors[slot].SetLen(len(frame))
}

// send returns how many of the messages were taken.
func (g *Generator) send(count int) (int, error) {
	taken, _, errno := unix.Syscall6(unix.SYS_SENDMMSG, uintptr(g.fd), uintptr(unsafe.Pointer(&g.messages)), uintptr(count), unix.MSG_DONTWAIT, 0, 0)
	switch errno {
	case 0:
		return int(taken), nil
	case unix.ENOBUFS, unix.EAGAIN, unix.EINTR:
		return 0, nil
	}
	return 0, os.NewSyscallError("sendmmsg", errno)
}
