package proxy

import (
	"bytes"
	"encoding/binary"
	"encoding/json"
	"fmt"
	"math/rand/v2"
	"os"
	"os/exec"
	"path/filepath"
	"strings"
	"sync/atomic"
	"syscall"
	"testing"
	"time"

	"golang.org/x/sys/unix"

	"github.com/pocedge/pocedge/bpf"
	"github.com/pocedge/pocedge/internal/testkit/kerneltest"
	"github.com/pocedge/pocedge/internal/testkit/testenv"
)

const restorer = "./proxy/testdata/restorer"

// speaker sends each packet to the handset as soon as the last has arrived, so any gap is an error.
type speaker struct {
	count, hopLimit atomic.Uint32
	stopping        atomic.Bool
	result          chan error
}

func speak(t *testing.T, c call, first uint16) *speaker {
	setOption(t, c.handset.rtp, unix.IPPROTO_IP, unix.IP_RECVTTL, 1)
	s := &speaker{result: make(chan error, 1)}
	go func() {
		var err error
		for sequence := first; err == nil && !s.stopping.Load(); sequence++ {
			err = s.say(c, sequence)
		}
		s.result <- err
	}()
	return s
}

func (s *speaker) say(c call, sequence uint16) error {
	if _, err := c.server.rtp.WriteToUDPAddrPort(speech(serverType, serverSSRC, sequence), c.server.rtp.edge); err != nil {
		return err
	}
	data, ancillary := make([]byte, 100), make([]byte, 64)
	_ = c.handset.rtp.SetReadDeadline(time.Now().Add(testenv.Patience / 2))
	n, _, _, _, err := c.handset.rtp.ReadMsgUDP(data, ancillary)
	if err != nil || !bytes.Equal(data[:n], closedUp(sequence)) {
		return fmt.Errorf("packet %d came as %x: %w", sequence, data[:n], err)
	}
	s.hopLimit.Store(binary.NativeEndian.Uint32(ancillary[unix.CmsgLen(0):]))
	s.count.Add(1)
	return nil
}

// await waits for some more packets, and returns the TTL of the last.
func (s *speaker) await(t *testing.T) uint32 {
	t.Helper()
	before := s.count.Load()
	testenv.Eventually(t, "speech", func() bool { return s.count.Load() > before+10 || len(s.result) > 0 })
	if len(s.result) > 0 {
		t.Fatal(<-s.result)
	}
	return s.hopLimit.Load()
}

func (s *speaker) stop(t *testing.T) uint64 {
	t.Helper()
	s.stopping.Store(true)
	must(t, <-s.result)
	return uint64(s.count.Load())
}

func (n *network) runRestorer(s stored, command ...string) *testenv.Process {
	return n.edge.Run(exec.Command(command[0], append(command[1:], string(marshalled(json.Marshal(s))))...))
}

func kill(p *testenv.Process) {
	p.Signal(syscall.SIGKILL)
	_ = p.Wait() // says that it was killed
}

func (n *network) pinnedRuns() []string {
	runs, err := filepath.Glob(filepath.Join(n.pin, "layout-*"))
	must(n.t, err)
	return runs
}

func TestNoPacketIsLostToKillsAndUpgrades(t *testing.T) {
	t.Parallel()
	testenv.NeedRoot(t)
	versions := [2]string{kerneltest.Build(t, restorer), kerneltest.BuildNext(t, restorer)}
	hopLimits := [2]uint32{64, kerneltest.NextHopLimit}
	for _, mode := range kernelModes {
		t.Run(mode.String(), func(t *testing.T) {
			n := newPinnedNetwork(t, mode)
			c := n.call()
			s := n.store(c)
			n.leaveOut(c)
			speaker := speak(t, c, 5)
			n.leave()

			var longest time.Duration
			for _, version := range []int{0, 1, 1, 0} {
				start := time.Now()
				p := n.runRestorer(s, versions[version])
				p.Await("restored")
				longest = max(longest, time.Since(start))
				equal(t, "TTL", speaker.await(t), hopLimits[version])
				c.requestFloor()
				if runs := n.pinnedRuns(); len(runs) != 1 || !strings.Contains(runs[0], fmt.Sprintf("layout-%d-", 1+version)) {
					t.Errorf("version %d has pinned %v", version, runs)
				}
				kill(p)
				speaker.await(t)
			}
			heard := speaker.stop(t)
			c = n.restart(c, s)
			c.wantPackets(t, 0, 2+heard)

			// Killed at any point of taking over, a version leaves what the next can take.
			speaker = speak(t, c, 5+uint16(heard))
			n.leave()
			random := rand.New(rand.NewPCG(7, uint64(mode)))
			for range 8 {
				p := n.runRestorer(s, versions[random.IntN(2)])
				<-time.After(time.Duration(random.Int64N(int64(longest))))
				kill(p)
				speaker.await(t)
			}
			n.restart(c, s).requestFloor()
			equal(t, "TTL at the end", speaker.await(t), hopLimits[0])
			speaker.stop(t)
			equal(t, "runs", len(n.pinnedRuns()), 1)
		})
	}
}

func TestNoPacketIsLostToAChangeOfTheTablesSize(t *testing.T) {
	t.Parallel()
	n := newPinnedNetwork(t, bpf.TCX)
	c := n.call()
	s := n.store(c)
	n.leaveOut(c)
	speaker := speak(t, c, 5)
	for _, flows := range []int{32768, 0, 1} { // the released size, today's, and too few
		n.leave()
		n.startEdge(t, flows)
		speaker.await(t)
		c = n.rejoin(c, s)
		must(t, c.Connect(s.Pairs))
		n.Restored()
		equal(t, "flows in the kernel", n.Stats().KernelFlows, 2)
	}
	c.wantPackets(t, 0, 2+speaker.stop(t))
}

func TestAnUnprivilegedUserNeedsOnlyTheStatedCapabilities(t *testing.T) {
	t.Parallel()
	testenv.NeedRoot(t)
	const nobody, capabilities = 65534, "+bpf,+net_admin,+perfmon"
	command := []string{
		testenv.NeedProgram(t, "setpriv"), fmt.Sprint("--reuid=", nobody), fmt.Sprint("--regid=", nobody), "--clear-groups", "--pdeathsig=keep",
		"--no-new-privs", "--inh-caps=" + capabilities, "--ambient-caps=" + capabilities, kerneltest.Build(t, restorer),
	}
	for _, mode := range kernelModes {
		t.Run(mode.String(), func(t *testing.T) {
			n := newPinnedNetwork(t, mode)
			c := n.call()
			s := n.store(c)
			must(t, n.Close())
			must(t, n.kernel.Close())
			n.awaitClosed()
			for sequence, want := range []string{"in the kernel", "flows=2"} {
				p := n.runRestorer(s, command...)
				p.Await("restored")
				p.Await(want)
				kill(p)
				c.talk(c.handset.rtp, uint16(sequence))
			}
			owner, err := os.Stat(n.pinnedRuns()[0])
			must(t, err)
			equal(t, "owner of the pins", owner.Sys().(*syscall.Stat_t).Uid, nobody)
		})
	}
}
