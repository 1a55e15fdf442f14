package e2e

import (
	"bytes"
	"slices"
	"syscall"
	"testing"

	"github.com/gopacket/gopacket/pcapgo"
)

// expectPath checks that a call's packets took the path of its mode. Until a
// stream has latched and its flow is installed, a few go through user space.
func (l *lab) expectPath(mode string, packets int) {
	l.t.Helper()
	l.await("the packets to be counted", func() bool { return l.relayed("kernel")+l.relayed("user") >= packets })
	kernel, user := l.relayed("kernel"), l.relayed("user")
	if mode == "off" && kernel != 0 || mode != "off" && kernel < packets*9/10 {
		l.t.Errorf("in mode %s, %d packets took the kernel path and %d user space", mode, kernel, user)
	}
}

func TestRecordingArrivesWholeBothWays(t *testing.T) {
	each(t, modes, func(l *lab, mode string) {
		l.serve(settings{"fastpath.mode": mode})
		c, _ := l.groupCall()
		speech := recording(l.t)
		c.phone.talks(speech, c.server)
		c.server.talks(speech, c.phone)
		l.expectPath(mode, 2*len(speech))

		// A key press, which the handset calls 101 and the server 96.
		key := func(payloadType byte) []byte {
			return slices.Concat([]byte{0x80, payloadType, 0xe7, 0xe9}, speech[len(speech)-1][4:12], []byte{5, 10, 0, 160})
		}
		c.server.speech.send(key(96))
		if got := c.phone.speech.next().Payload; !bytes.Equal(got, key(101)) {
			l.t.Errorf("got the key press %x, want %x", got, key(101))
		}
	})
}

func TestAddressFamiliesAreJoinedInTheKernel(t *testing.T) {
	each(t, []string{"xdp/6to4", "tcx/6to4", "xdp/4to6", "tcx/4to6", "off/6to4"}, func(l *lab, name string) {
		mode, direction := name[:3], name[4:]
		if direction == "6to4" {
			l.accessOverIPv6()
		} else {
			l.coreOverIPv6()
		}
		l.serve(settings{"fastpath.mode": mode})
		c, _ := l.groupCall()
		c.takeTurns()
		c.phone.talks(c.ann.next(200), c.server)
		c.server.talks(c.bob.next(200), c.phone)
		l.expectPath(mode, 400)
		c.leaveGroup()
	})
}

func TestMediaOutlivesAStoppedProcessButNotTheCall(t *testing.T) {
	each(t, []string{"xdp", "tcx"}, func(l *lab, mode string) {
		l.serve(settings{"fastpath.mode": mode})
		c, _ := l.groupCall()
		l.await("both flows to be in the kernel", func() bool {
			before := l.relayed("kernel")
			c.converse()
			return l.relayed("kernel") == before+10
		})

		l.freeze()
		c.phone.talks(c.ann.next(100), c.server)
		c.server.talks(c.bob.next(100), c.phone)
		l.server.Signal(syscall.SIGCONT)

		c.leaveGroup()
		l.expectDrops(20, func() {
			c.phone.speech.send(c.ann.next(10)...)
			c.server.speech.send(c.bob.next(10)...)
		})
		c.phone.speech.expectNothing()
		c.server.speech.expectNothing()
	})
}

// Here SIPp sends and returns the speech itself, at its true pace.
func TestSpeechBetweenSIPpEndpoints(t *testing.T) {
	t.Parallel()
	l := newLab(t)
	l.serve(nil)
	var wire *pcapgo.EthernetHandle
	must(t, l.handset.Do(func() (err error) { wire, err = pcapgo.NewEthernetHandle("eth0"); return err }))
	defer wire.Close()
	returned := make(chan []byte, 4096)
	go func() {
		for range cap(returned) {
			frame, _, err := wire.ReadPacketData()
			if err != nil {
				return
			}
			if udp := udpOf(frame); udp != nil && udp.DstPort == 6000 {
				returned <- udp.Payload
			}
		}
	}()

	c := l.newCall()
	c.coreSIP = l.play(l.core, "speech", "-rtp_echo")
	c.handsetSIP = l.play(l.handset, "speech", "-mp", "6000")
	speech := recording(t)
	l.await("the speech to come back", func() bool { return len(returned) >= len(speech) })
	for i, want := range speech {
		if got := <-returned; !bytes.Equal(got, want) {
			t.Fatalf("packet %d: got %.16x, want %.16x", i, got, want)
		}
	}
	l.expectPath("auto", 2*len(speech))
	c.end(c.handsetSIP, "talking")
}
