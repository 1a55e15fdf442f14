package bpf

import (
	"bytes"
	"encoding/binary"
	"math/rand/v2"
	"net"
	"net/netip"
	"slices"
	"testing"
	"time"

	"github.com/cilium/ebpf"
	"github.com/gopacket/gopacket"
	"github.com/gopacket/gopacket/layers"
	"github.com/vishvananda/netlink"
	"golang.org/x/sys/unix"

	"github.com/pocedge/pocedge/internal/testkit/testenv"
)

const (
	xdpPass, xdpRedirected = 2, 4
	tcxNext, tcxRedirected = 1<<32 - 1, 7

	udpChecksumOffset = 6
)

var (
	serverMAC = net.HardwareAddr{2, 0, 0, 0, 0, 2}

	fromHandset = [2]Path{path("192.0.2.1:10000", "192.0.2.2:4000"), path("[2001:db8:2::1]:10000", "[2001:db8:2::2]:4000")}
	toServer    = [2]Path{path("198.51.100.1:20000", "198.51.100.2:6000"), path("[2001:db8:1::1]:20000", "[2001:db8:1::2]:6000")}
)

func path(local, remote string) Path {
	return Path{netip.MustParseAddrPort(local), netip.MustParseAddrPort(remote)}
}

func numbered(p Path, i uint16) Path {
	return Path{p.Local, netip.AddrPortFrom(p.Remote.Addr(), p.Remote.Port()+i)}
}

func rule(in, out Path) Rule { return Rule{In: in, Out: out, DSCP: 46, Payloads: []Payload{{97, 106}}} }

// bench is a forwarder with one flow, whose programs are run on frames that gopacket builds.
type bench struct {
	lab
	t testing.TB
	*Forwarder
	flow *Flow
}

func newBench(t testing.TB) *bench { return newBenchIn(t, TCX) }

func newBenchIn(t testing.TB, mode Mode) *bench {
	b := &bench{lab: newLab(t, mode == XDP), t: t}
	var err error
	b.Forwarder, _, err = b.open(t, Config{Mode: mode, Addresses: edgeAddresses, MaxFlows: 2})
	must(t, err)
	b.flow, err = b.NewFlow(1)
	must(t, err)
	t.Cleanup(b.flow.Close)
	return b
}

func (b *bench) pin(address netip.Addr, mac net.HardwareAddr) {
	must(b.t, b.edge.Netlink().NeighSet(&netlink.Neigh{
		LinkIndex: b.link(b.t, "core").Attrs().Index, IP: address.AsSlice(), HardwareAddr: mac, State: netlink.NUD_PERMANENT,
	}))
}

func (b *bench) run(program *ebpf.Program, frame []byte) (uint32, []byte) {
	options := ebpf.RunOptions{Data: frame, DataOut: make([]byte, len(frame)+512)}
	verdict, err := program.Run(&options)
	must(b.t, err)
	return verdict, options.DataOut
}

type frame struct {
	from, to     netip.AddrPort
	source, next net.HardwareAddr
	vlan         uint16
	tos, ttl     uint8
	payload      []byte
	edit4        func(*layers.IPv4)
}

// incoming goes to the all-zero address, which the device of a test run has.
func incoming(p Path, payload []byte) frame {
	return frame{from: p.Remote, to: p.Local, source: serverMAC, next: make([]byte, macLength), ttl: 7, payload: payload}
}

func (f frame) bytes(t testing.TB) []byte {
	udp := &layers.UDP{SrcPort: layers.UDPPort(f.from.Port()), DstPort: layers.UDPPort(f.to.Port())}
	ethernet := &layers.Ethernet{SrcMAC: f.source, DstMAC: f.next, EthernetType: layers.EthernetTypeIPv6}
	var ip interface {
		gopacket.NetworkLayer
		gopacket.SerializableLayer
	} = &layers.IPv6{Version: 6, TrafficClass: f.tos, HopLimit: f.ttl, NextHeader: layers.IPProtocolUDP, SrcIP: f.from.Addr().AsSlice(), DstIP: f.to.Addr().AsSlice()}
	if f.from.Addr().Is4() {
		v4 := &layers.IPv4{Version: 4, TOS: f.tos, TTL: f.ttl, Flags: layers.IPv4DontFragment, Protocol: layers.IPProtocolUDP, SrcIP: f.from.Addr().AsSlice(), DstIP: f.to.Addr().AsSlice()}
		if f.edit4 != nil {
			f.edit4(v4)
		}
		ip, ethernet.EthernetType = v4, layers.EthernetTypeIPv4
	}
	must(t, udp.SetNetworkLayerForChecksum(ip))
	stack := []gopacket.SerializableLayer{ethernet, ip, udp, gopacket.Payload(f.payload)}
	if f.vlan != 0 {
		stack = slices.Insert(stack, 1, gopacket.SerializableLayer(&layers.Dot1Q{VLANIdentifier: f.vlan, Type: ethernet.EthernetType}))
		ethernet.EthernetType = layers.EthernetTypeDot1Q
	}
	buffer := gopacket.NewSerializeBuffer()
	must(t, gopacket.SerializeLayers(buffer, gopacket.SerializeOptions{FixLengths: true, ComputeChecksums: true}, stack...))
	return buffer.Bytes()
}

func rtp(payloadType byte, payload []byte) []byte {
	return append([]byte{0x80, payloadType, 0, 1, 0, 0, 0, 160, 1, 2, 3, 4}, payload...)
}

// eachRewrite gives frames of many sizes and what should become of them, for each pair of families.
func (b *bench) eachRewrite(inVLAN, outVLAN uint16, check func(in frame, want []byte)) {
	random := rand.NewChaCha8([32]byte{})
	for _, out := range toServer {
		b.pin(out.Remote.Addr(), serverMAC)
		for _, in := range fromHandset {
			must(b.t, b.flow.Set(rule(in, out)))
			// The kernel here may have no VLAN devices, from which a route would get its tag.
			b.mu.Lock()
			tagged := b.flow.route.nextHop
			tagged.vlan = outVLAN
			b.rules.replace(b.flow.rule.through(tagged))
			b.mu.Unlock()
			for size := 6; size < 1400; size += 1 + size/20 {
				payload := make([]byte, size)
				_, _ = random.Read(payload)
				given := incoming(in, rtp(97, payload))
				given.vlan = inVLAN
				check(given, frame{
					from: out.Local, to: out.Remote, source: b.link(b.t, "core").Attrs().HardwareAddr, next: serverMAC,
					vlan: outVLAN, tos: 46 << 2, ttl: 64, payload: rtp(106, payload),
				}.bytes(b.t))
			}
		}
	}
}

func (b *bench) expect(program *ebpf.Program, given []byte, wantVerdict uint32, want []byte) {
	b.t.Helper()
	if verdict, got := b.run(program, given); verdict != wantVerdict || !bytes.Equal(got, want) {
		b.t.Fatalf("verdict %d, want %d\ngiven %x\n  got %x\n want %x", verdict, wantVerdict, given, got, want)
	}
}

func TestEveryHeaderIsRewritten(t *testing.T) {
	b := newBench(t)
	b.eachRewrite(0, 0, func(in frame, want []byte) {
		b.expect(b.objects.ForwardXdp, in.bytes(t), xdpRedirected, want)
		b.expect(b.objects.ForwardTcx, in.bytes(t), tcxRedirected, want)
	})
}

func TestVLAN(t *testing.T) {
	b := newBench(t)
	for _, tags := range [][2]uint16{{10, 0}, {0, 20}, {10, 4094}} {
		b.eachRewrite(tags[0], tags[1], func(in frame, want []byte) { b.expect(b.objects.ForwardXdp, in.bytes(t), xdpRedirected, want) })
	}
}

// On a real link the stack has moved the tag out of the frame before TCX sees it.
func TestVLANTagOnALink(t *testing.T) {
	for _, mode := range []Mode{TCX, XDP} {
		b := newBenchIn(t, mode)
		far, err := b.handset.Netlink().LinkByName("eth0")
		must(t, err)
		b.pin(toServer[0].Remote.Addr(), b.realServerMAC())
		must(t, b.flow.Set(rule(fromHandset[0], toServer[0])))
		server := b.server.UDP(toServer[0].Remote.String())

		tagged := incoming(fromHandset[0], rtp(97, []byte("speech")))
		tagged.next, tagged.vlan = b.link(t, "access").Attrs().HardwareAddr, 10
		data := tagged.bytes(t)
		must(t, b.handset.Do(func() error {
			fd, err := unix.Socket(unix.AF_PACKET, unix.SOCK_RAW, 0)
			if err != nil {
				return err
			}
			defer unix.Close(fd)
			return unix.Sendto(fd, data, 0, &unix.SockaddrLinklayer{Ifindex: far.Attrs().Index})
		}))
		must(t, server.SetReadDeadline(time.Now().Add(testenv.Patience)))
		n, err := server.Read(data)
		if err != nil || !bytes.Equal(data[:n], rtp(106, []byte("speech"))) {
			t.Errorf("%v: got %x, %v", mode, data[:n], err)
		}
	}
}

func TestPartialChecksumOnVirtualLinks(t *testing.T) {
	b := newBench(t)
	b.eachRewrite(0, 0, func(in frame, want []byte) {
		length := 8 + len(in.payload)
		sum := uint32(layers.IPProtocolUDP) + uint32(length)
		for word := range slices.Chunk(append(in.from.Addr().AsSlice(), in.to.Addr().AsSlice()...), 2) {
			sum += uint32(binary.BigEndian.Uint16(word))
		}
		unfinished := in.bytes(t)
		binary.BigEndian.PutUint16(unfinished[len(unfinished)-length+udpChecksumOffset:], uint16((sum-1)%0xffff+1))
		b.expect(b.objects.ForwardXdp, unfinished, xdpRedirected, want)
	})
}

func TestWhatTheKernelCannotDoGoesUpUntouched(t *testing.T) {
	b := newBench(t)
	b.pin(toServer[0].Remote.Addr(), serverMAC)
	speech := rtp(97, make([]byte, 40))
	four := func(payload []byte, edit func(*layers.IPv4)) []byte {
		f := incoming(fromHandset[0], payload)
		f.edit4 = edit
		return f.bytes(t)
	}
	patched := func(data []byte, at int, with ...byte) []byte { copy(data[at:], with); return data }
	six := incoming(fromHandset[1], speech).bytes(t)
	const nextHeader, ipv6End = 20, 54
	extended := func(header layers.IPProtocol, extension ...byte) []byte {
		return patched(slices.Insert(slices.Clone(six), ipv6End, extension...), nextHeader, byte(header))
	}

	for _, c := range []struct {
		reason string // none for a packet of no flow
		family int
		frame  []byte
	}{
		{"", 0, incoming(path("192.0.2.1:10000", "192.0.2.2:4002"), speech).bytes(t)},
		{"", 0, incoming(path("192.0.2.1:10000", "192.0.2.3:4000"), speech).bytes(t)},
		{"", 0, four(speech, func(ip *layers.IPv4) { ip.FragOffset = 8 })},
		{"", 0, four(speech, func(ip *layers.IPv4) { ip.Protocol = layers.IPProtocolTCP })},
		{"", 0, incoming(path("[::ffff:192.0.2.1]:10000", "[::ffff:192.0.2.2]:4000"), speech).bytes(t)},
		{"fragment", 0, four(speech, func(ip *layers.IPv4) { ip.Flags = layers.IPv4MoreFragments })},
		{"fragment", 1, extended(layers.IPProtocolIPv6Fragment, 17, 0, 0, 1, 0, 0, 0, 1)},
		{"ip_options", 0, four(speech, func(ip *layers.IPv4) { ip.Options = []layers.IPv4Option{{OptionType: 1}} })},
		{"ip_options", 1, extended(layers.IPProtocolIPv6Destination, 17, 0, 1, 4, 0, 0, 0, 0)},
		{"bad_header", 0, patched(four(speech, nil), 22, 99)},
		{"bad_header", 0, four(speech, nil)[:70]},
		{"bad_header", 1, patched(slices.Clone(six), ipv6End+udpChecksumOffset, 0, 0)},
		{"not_rtp", 0, four(nil, nil)},
		{"rtcp", 0, four(rtp(201, nil), nil)},
		{"payload_type", 0, four(rtp(20, nil), nil)},
		{"too_big", 0, four(rtp(97, make([]byte, 1461)), nil)},
	} {
		must(t, b.flow.Set(rule(fromHandset[c.family], toServer[0])))
		before := b.Stats()
		b.expect(b.objects.ForwardXdp, c.frame, xdpPass, c.frame)
		b.expect(b.objects.ForwardTcx, c.frame, tcxNext, c.frame)
		for reason, count := range b.Stats().Punts {
			if count -= before.Punts[reason]; (count == 2) != (reason == c.reason) {
				t.Errorf("%d punts for %s, of a frame meant for %q", count, reason, c.reason)
			}
		}
	}
}
