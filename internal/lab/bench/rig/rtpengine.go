package rig

import (
	"context"
	"fmt"
	"net"
	"net/netip"
	"regexp"
	"strconv"
	"time"

	"golang.org/x/sys/unix"

	"github.com/pocedge/pocedge/internal/lab/bench/traffic"
	"github.com/pocedge/pocedge/sip"
)

// rtpengineSettings are for one core; docs/contributing/benchmarks.md gives the reasons.
var rtpengineSettings = []string{
	"--foreground", "--config-file=none", "--log-stderr", "--log-level=3",
	"--table=-1", "--num-threads=1", "--media-num-threads=1", "--endpoint-learning=immediate", "--delete-delay=0",
	"--timeout=3600", "--silent-timeout=3600",
}

const (
	firstControlPort = 2223
	firstEnginePort  = 10000
	engineSpare      = 200 // descriptors and ports beyond those of the calls
)

// engine is an rtpengine process, reached by its ng protocol.
type engine struct {
	control net.Conn
	cookie  int
}

// startEngine starts the index-th rtpengine of a rig, with so many ports on each side.
// The options override the usual settings.
func (r *Rig) startEngine(ctx context.Context, index, ports int, options []string) (*engine, error) {
	program, err := find("rtpengine", "rtpengine-daemon")
	if err != nil {
		return nil, err
	}
	address, first := fmt.Sprint("127.0.0.1:", firstControlPort+index), firstEnginePort+index*ports
	control, err := r.Edge.DialContext(ctx, "udp", address)
	if err != nil {
		return nil, err
	}
	r.Defer(control.Close)
	e := &engine{control: control}
	command := r.pinned(program, rtpengineSettings...)
	command.Args = append(command.Args, "--listen-ng="+address, fmt.Sprint("--port-min=", first), fmt.Sprint("--port-max=", first+ports-1),
		fmt.Sprint("--interface=access/", EdgeAccess.Addr()), fmt.Sprint("--interface=core/", EdgeCore.Addr()))
	command.Args = append(command.Args, options...)
	_, err = r.measure(ctx, "rtpengine", command, func() error {
		_, err := e.ask("7:command4:ping")
		return err
	})
	return e, err
}

// engineRoom returns how many calls of so many descriptors one process can hold.
func engineRoom(descriptors int) (int, error) {
	var limit unix.Rlimit
	err := unix.Getrlimit(unix.RLIMIT_NOFILE, &limit)
	return int(min(max(limit.Max, 2*engineSpare)-engineSpare, 1<<20)) / descriptors, err
}

// ask sends the members of a bencoded dictionary, and returns the reply.
func (e *engine) ask(members string) (string, error) {
	e.cookie++
	if _, err := fmt.Fprintf(e.control, "%d d%se", e.cookie, members); err != nil {
		return "", err
	}
	if err := e.control.SetReadDeadline(time.Now().Add(waitTimeout)); err != nil {
		return "", err
	}
	reply := make([]byte, 4096)
	size, err := e.control.Read(reply)
	return string(reply[:size]), err
}

func bencode(texts ...string) (encoded string) {
	for _, text := range texts {
		encoded += fmt.Sprintf("%d:%s", len(text), text)
	}
	return encoded
}

var sdpMember = regexp.MustCompile(`3:sdp(\d+):`)

// negotiate passes one end's description, and returns the address that rtpengine gives the other end.
func (e *engine) negotiate(members string, own netip.Addr) (netip.AddrPort, error) {
	description := fmt.Sprintf("v=0\r\no=- 1 1 IN IP4 %[1]s\r\ns=-\r\nc=IN IP4 %[1]s\r\nt=0 0\r\n"+
		"m=audio %d RTP/AVP 96 8\r\na=rtpmap:96 AMR/8000\r\n", own, MediaPort)
	reply, err := e.ask(members + bencode("ICE", "remove", "sdp", description))
	if err != nil {
		return netip.AddrPort{}, fmt.Errorf("rtpengine: %w", err)
	}
	if at := sdpMember.FindStringSubmatchIndex(reply); at != nil {
		size, _ := strconv.Atoi(reply[at[2]:at[3]]) // the pattern took only digits
		rewritten, err := sip.ParseDescription([]byte(reply[at[1]:min(at[1]+size, len(reply))]))
		if err == nil && len(rewritten.Media) == 1 && rewritten.Media[0].Enabled() {
			return rewritten.Media[0].Addr, nil
		}
	}
	return netip.AddrPort{}, fmt.Errorf("rtpengine refused a call: %q", reply)
}

// StartRtpengine relays with rtpengine in user space. A call takes four descriptors, so more
// calls than one process may have are spread over several, on the same core.
func (r *Rig) StartRtpengine(ctx context.Context, count int, options []string) ([]traffic.Flow, error) {
	room, err := engineRoom(4)
	if err != nil {
		return nil, err
	}
	processes := (count + room - 1) / room
	each := (count + processes - 1) / processes

	flows := make([]traffic.Flow, count)
	var e *engine
	for i := range flows {
		err := ctx.Err()
		if err == nil && i%each == 0 {
			e, err = r.startEngine(ctx, i/each, 2*each+engineSpare, options)
		}
		if err != nil {
			return nil, err
		}
		call := bencode("call-id", strconv.Itoa(i), "from-tag", "server")
		out, err := e.negotiate(call+bencode("command", "offer", "direction")+"l"+bencode("core", "access")+"e", Server(i))
		if err != nil {
			return nil, err
		}
		in, err := e.negotiate(call+bencode("command", "answer", "to-tag", "handset"), Handset(i))
		if err != nil {
			return nil, err
		}
		flows[i] = flow(i, MediaPort, in, out)
	}
	return flows, nil
}
