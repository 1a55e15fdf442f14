package survival

import (
	"fmt"
	"net"
	"net/netip"
	"os"
	"path/filepath"
	"strings"
	"sync/atomic"
	"testing"
	"time"

	"github.com/vishvananda/netlink"
	"golang.org/x/sys/unix"

	"github.com/pocedge/pocedge/internal/testkit/testenv"
	"github.com/pocedge/pocedge/sip"
)

const memoryCap = 256 << 20

// capMemory makes the kernel refuse the edge more memory, which would end it.
func (l *lab) capMemory() {
	l.Helper()
	must(l, unix.Prlimit(l.edge.Pid(), unix.RLIMIT_DATA, &unix.Rlimit{Cur: memoryCap, Max: memoryCap}, nil))
}

func (l *lab) peakMemory() (kilobytes int) {
	l.Helper()
	status, err := os.ReadFile(fmt.Sprintf("/proc/%d/status", l.edge.Pid()))
	must(l, err)
	_, peak, _ := strings.Cut(string(status), "VmHWM:")
	_, err = fmt.Sscan(peak, &kilobytes)
	must(l, err)
	return kilobytes
}

// flood is requests that are sent once each, whatever becomes of them.
type flood struct {
	userAgent
	answered, refused, other atomic.Int64
}

func (l *lab) flood(local string) *flood {
	f := &flood{userAgent: userAgent{lab: l, conn: l.socket(l.handsetHost, local), local: netip.MustParseAddrPort(local), edge: l.handsets.edge}}
	go receive(f.conn, func(data []byte, _ netip.AddrPort) {
		switch _, res, _ := sip.Parse(data); {
		case res == nil || !res.Status.Final():
		case res.Status == sip.StatusOK:
			f.answered.Add(1)
			write(f.conn, []byte(f.compose(sip.Ack, factory, res.From, res.To, transaction{res.CallID, res.CSeq}, "")), f.edge)
		case res.Status == sip.StatusServiceUnavailable && res.Headers.Get("Retry-After") != "":
			f.refused.Add(1)
		default:
			f.other.Add(1)
		}
	})
	return f
}

func (f *flood) request(method sip.Method, number int, body string, headers ...string) []byte {
	name := fmt.Sprint("flood", number)
	from := tagged(sip.Address{URI: sip.NewURI(name, "poc.example")})
	return []byte(f.compose(method, factory, from, sip.Address{URI: factory}, transaction{name, 1}, body, headers...))
}

func distinctAddress(number int) netip.Addr {
	return netip.AddrFrom4([4]byte{10, byte(number >> 16), byte(number >> 8), byte(number)})
}

// invite opens sessions at a rate, as a gateway of many handsets would.
func (f *flood) invite(perSecond, count int) {
	invites := make([][]byte, count)
	for i := range invites {
		invites[i] = f.request(sip.Invite, i, sdp(distinctAddress(i+1), 7000, 7002))
	}
	began := time.Now()
	for i, invite := range invites {
		time.Sleep(time.Until(began.Add(time.Duration(i) * time.Second / time.Duration(perSecond))))
		write(f.conn, invite, f.edge)
	}
	f.lab.Logf("%d INVITEs were sent in %s", count, time.Since(began).Round(time.Millisecond))
}

// arrives sends a floor message once only.
func (d *dialog) arrives(message string, other *dialog) error {
	discard(other.terminal.told)
	write(d.terminal.floor, []byte(message), d.floor)
	select {
	case <-other.terminal.told:
		return nil
	case <-time.After(testenv.Patience):
		return fmt.Errorf("the floor message %x was lost", message)
	}
}

// The flood comes from the same address as the call, so they share every limit that they can.
func TestAStandingCallLosesNothingToFiveTimesTheAdmittedRate(t *testing.T) {
	t.Parallel()
	// A machine too slow to send at that rate has every INVITE admitted, so all must fit under the cap.
	const admitted, seconds = 400, 4
	binary := released(t)
	each(t, []string{"tcx", "off"}, func(l *lab) {
		l.binary = binary
		l.configure(settings{"limits.trusted_requests_per_second": fmt.Sprint(admitted)})
		l.start().capMemory()
		c, f, began := l.standingCall(), l.flood("192.0.2.2:5070"), time.Now()
		finish := l.talk(c)
		var over atomic.Bool
		go func() {
			defer over.Store(true)
			f.invite(5*admitted, 5*admitted*seconds)
		}()
		signalling := make(chan error, 1)
		go func() {
			var err error
			for ticks := time.Tick(50 * time.Millisecond); err == nil && !over.Load(); <-ticks {
				err = c.access.stands()
			}
			signalling <- err
		}()
		bursts := 0
		for ticks := time.Tick(50 * time.Millisecond); !over.Load(); <-ticks {
			must(l, c.access.arrives(floorRequest, c.core))
			must(l, c.core.arrives(floorGranted, c.access))
			bursts++
		}
		must(l, <-signalling)
		packets := finish()
		must(l, c.hangUp())

		opened, allowed := l.metric(sessions)-1, int(admitted*(1+time.Since(began).Seconds()))
		if opened == 0 || opened > allowed || f.refused.Load() == 0 || f.other.Load() > 0 || l.metric("pocedge_limit_hits_total") < int(f.refused.Load()) {
			l.Errorf("%d sessions opened of %d allowed; %d refusals were 503 with Retry-After and %d were not", opened, allowed, f.refused.Load(), f.other.Load())
		}
		late := l.subscriber()
		testenv.Eventually(l, "room for a session", func() bool {
			_, err := late.open()
			return err == nil
		})
		l.Logf("%d sessions opened and %d refused beside %d packets and %d floor requests; peak memory %d kB", opened, f.refused.Load(), packets, bursts, l.peakMemory())
	})
}

func TestEverNewSourcesCostBoundedMemory(t *testing.T) {
	t.Parallel()
	const (
		sources, window = 200_000, 500
		// Two tables of 65,536 with an object for each source; their maps and the call's transactions add some.
		mostObjects = 2*65536 + 30_000
	)
	l := newLab(t, settings{"users.file": filepath.Join(t.TempDir(), "users")})
	l.binary = released(t)
	l.setAnnsPassword("secret")
	_, everyone, _ := net.ParseCIDR("10.0.0.0/8")
	must(l, l.handsetHost.Netlink().RouteAdd(&netlink.Route{Dst: everyone, Type: unix.RTN_LOCAL, Table: unix.RT_TABLE_LOCAL, Scope: netlink.SCOPE_HOST, LinkIndex: 1}))
	l.edgeHost.Route(everyone.String(), "192.0.2.2")
	l.start().capMemory()
	c, f, before := l.standingCall(), l.flood("0.0.0.0:5070"), l.usage()
	finish := l.talk(c)

	for i := range sources {
		source := unix.PktInfo4(&unix.Inet4Pktinfo{Spec_dst: distinctAddress(i + 1).As4()})
		_, _, err := f.conn.WriteMsgUDPAddrPort(f.request(sip.Register, i, ""), source, f.edge)
		must(l, err)
		if i%window == 0 { // a request of the call's, behind them in the edge's queue
			must(l, c.access.stands())
		}
	}
	finish()
	after, challenged := l.usage(), l.metric(`pocedge_sip_refusals_total{side="access",status="401"}`)
	if challenged < sources*9/10 || after.HeapObjects > before.HeapObjects+mostObjects {
		t.Errorf("%d of %d sources were challenged; the edge had %+v and has %+v", challenged, sources, before, after)
	}
	t.Logf("before %+v, after %+v, peak memory %d kB", before, after, l.peakMemory())
}
