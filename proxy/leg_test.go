package proxy

import (
	"fmt"
	"net/netip"
	"os"
	"runtime"
	"testing"

	"golang.org/x/sys/unix"

	"github.com/pocedge/pocedge/internal/testkit/testenv"
)

func TestWhereALineSaysItsPeerIs(t *testing.T) {
	at := netip.MustParseAddrPort
	const none = "invalid AddrPort"
	for line, want := range map[Line]string{
		{Kind: RTP, Peer: at("10.0.0.2:0")}:                            none + " " + none,
		{Kind: RTP, Peer: at("[::]:4000")}:                             none + " " + none,
		{Kind: RTP, Peer: at("10.0.0.2:4000"), Mux: true}:              "10.0.0.2:4000 " + none,
		{Kind: Floor, Peer: at("10.0.0.2:4000")}:                       "10.0.0.2:4000 " + none,
		{Kind: RTP, Peer: at("10.0.0.2:65535")}:                        "10.0.0.2:65535 " + none,
		{Kind: RTP, Peer: at("10.0.0.2:65535"), RTCP: at("0.0.0.0:9")}: "10.0.0.2:65535 10.0.0.2:9",
	} {
		equal(t, fmt.Sprint(line), fmt.Sprint(line.peers()), want)
	}
}

func TestTheLimitsOfAnOffer(t *testing.T) {
	r := onLoopback(t)
	must(t, r.Check(Access, make([]Line, maxLines)))
	equal(t, "an unknown kind", fmt.Sprint(r.Check(Access, []Line{{}, {Kind: Datagram + 1}})), "media line 2: the kind of media is unknown")
	leg := r.open(LegConfig{Lines: []Line{{}}})
	equal(t, "ports of lines that have none", [3]uint16{leg.Port(-1), leg.Port(0), leg.Port(1)}, [3]uint16{})
}

func TestOnlyAFloorLineWithAPeerTakesTheEdgesMessages(t *testing.T) {
	r := onLoopback(t)
	handset := r.peer(Access)
	must(t, handset.leg.Update(append(handset.lines(), Line{Kind: Floor}), netip.Addr{}))
	for index, want := range map[int]string{
		speechLine: "proxy: line 0 is not a floor line", 2: "proxy: the floor line has no peer to send to", 3: "proxy: line 3 is not a floor line",
	} {
		equal(t, "error", fmt.Sprint(handset.leg.SendFloor(index, idle)), want)
	}
}

func TestWhatIsClosedRefusesEverythingAndHarmsNoOther(t *testing.T) {
	r := withAccessPorts(t, 4)
	leg, staying := r.open(handsetAt(1)), r.open(handsetAt(2))
	sharing, state := r.open(handsetAt(3)), leg.State()
	equal(t, "legs", r.Stats().Legs, 3)
	for range 2 {
		leg.Close()
		sharing.Close()
	}
	equal(t, "legs and sockets left", [2]int{r.Stats().Legs, r.Stats().Sockets}, [2]int{1, 3})
	r.expireIdle()
	equal(t, "control sockets still read", len(r.control.sockets), 2)
	wantError(t, leg.Update(nil, netip.Addr{}), ErrClosed)
	wantError(t, leg.SendFloor(floorLine, idle), ErrClosed)

	must(t, r.Close())
	wantError(t, staying.Update(nil, netip.Addr{}), ErrClosed)
	for _, config := range []LegConfig{{}, handsetAt(1)} {
		_, err := r.OpenLeg(config)
		wantError(t, err, ErrClosed)
	}
	_, err := r.RestoreLeg(state, nil)
	wantError(t, err, ErrClosed)
	_, err = r.OpenLeg(LegConfig{Family: IPv6})
	wantError(t, err, ErrClosed)
	_, err = r.NewTrace(nil)
	wantError(t, err, ErrClosed)
}

func TestALineThatChangesKindGivesItsOldPortsBack(t *testing.T) {
	r := onLoopback(t)
	c := r.call()
	for _, p := range []*peer{c.handset, c.server} {
		must(t, p.leg.Update([]Line{p.lines()[floorLine], {}}, netip.Addr{}))
		p.use(p.leg, floorLine, speechLine)
	}
	equal(t, "sockets", r.Stats().Sockets, 4)
	must(t, c.Connect([]Pair{{}}))
	c.requestFloor()
	equal(t, "flows worth storing", len(c.State().Flows), 0)
}

func TestALatchEndsWhenSignallingNoLongerNamesItsAddress(t *testing.T) {
	r := onLoopback(t)
	c := r.hiddenCall()
	c.talk(c.handset.rtp, 1)
	must(t, c.handset.leg.Update(hiddenLines(4000), netip.MustParseAddr("127.0.0.2")))
	equal(t, "latch", c.handset.leg.State().Lines[speechLine].Main.Latched, netip.AddrPort{})
}

func descriptors(t *testing.T) int {
	open, err := os.ReadDir("/proc/self/fd")
	must(t, err)
	return len(open)
}

// It must not be parallel: the limit is the whole process's.
func TestRunningOutOfDescriptorsIsAnErrorThatLeaksNothing(t *testing.T) {
	var usual unix.Rlimit
	must(t, unix.Getrlimit(unix.RLIMIT_NOFILE, &usual))
	listenOn(t, "127.0.0.1") // the runtime opens its own on first use
	before, goroutines := descriptors(t), runtime.NumGoroutine()
	for limit, opened := uint64(0), false; !opened; limit++ {
		must(t, unix.Setrlimit(unix.RLIMIT_NOFILE, &unix.Rlimit{Cur: limit, Max: usual.Max}))
		r, err := New(loopbackConfig())
		if err == nil {
			_, err = r.OpenLeg(handsetAt(1))
		}
		must(t, unix.Setrlimit(unix.RLIMIT_NOFILE, &usual))
		if opened = err == nil; !opened {
			wantError(t, err, unix.EMFILE)
		}
		if r != nil {
			must(t, r.Close())
			_, _ = r.OpenLeg(handsetAt(1))
		}
		if after := descriptors(t); after > before {
			t.Fatalf("with a limit of %d, %d descriptors became %d", limit, before, after)
		}
	}
	testenv.Eventually(t, "the relays' goroutines to end", func() bool { return runtime.NumGoroutine() <= goroutines })
}
