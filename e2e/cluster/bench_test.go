package cluster

import (
	"fmt"
	"net/netip"
	"slices"
	"strconv"
	"testing"
	"time"

	"github.com/redis/go-redis/v9"

	"github.com/pocedge/pocedge/internal/lab/handset"
	"github.com/pocedge/pocedge/internal/testkit/siptest"
	"github.com/pocedge/pocedge/sip"
)

// openSessions gives node 1 idle sessions, each of its own user and address, as if through Kamailio.
func (l *lab) openSessions(count int) {
	l.Helper()
	peer := siptest.Over(l, l.balancer.UDP("192.0.2.5:0"), netip.MustParseAddrPort("192.0.2.1:5060"))
	const together = 50
	for first := 0; first < count; first += together {
		var invites []*siptest.Sent
		for i := first; i < min(first+together, count); i++ {
			address := netip.AddrFrom4([4]byte{10, byte(1 + i>>16), byte(i >> 8), byte(i)})
			offer := speech(address.String()) + "m=application 4002 udp TBCP\r\n"
			invites = append(invites, peer.NewDialog(uri(fmt.Sprint("user", i)), factory).Send(sip.Invite, offer))
		}
		for _, invite := range invites {
			invite.Confirm()
		}
	}
}

// BenchmarkAudioGap cuts the active host off in mid-burst, and reports the
// listener's longest wait from one packet to the next, which is 20 ms at best.
// It then waits for the standby to be ready, which bounds the wait of SIP.
func BenchmarkAudioGap(b *testing.B) {
	for _, idle := range []int{0, 10_000, 100_000} {
		b.Run(fmt.Sprint("idle=", idle), func(b *testing.B) {
			l := newLab(b)
			l.logLevel = "info"
			active, standby := l.pair(true)
			l.openSessions(idle)
			l.startController()
			talker, listener := l.conversation("ann", "bob")
			var gaps, stalls []time.Duration
			for b.Loop() {
				if len(gaps) > 0 { // the host that failed is repaired, and stands by
					active.stop()
					l.await("keepalived to miss the edge", func() bool { return !active.hasAddresses() })
					active.reconnect()
					active.start()
					active, standby = standby, active
					talker.yields(listener)
					talker, listener = listener, talker
				}
				standby.copies(idle + 2)
				time.Sleep(3 * time.Second) // for both hosts to come to rest
				start := len(listener.arrivals())
				listener.hears()
				cut := time.Now()
				active.cutOff()
				for range 3 { // no request yet, which would be work for the standby
					listener.hears()
				}
				gaps = append(gaps, longestWait(listener.arrivals()[start:]))
				l.await("the standby to take SIP", standby.ready)
				stalls = append(stalls, time.Since(cut))
			}
			slices.Sort(gaps)
			slices.Sort(stalls)
			b.ReportMetric(0, "ns/op")
			b.ReportMetric(gaps[len(gaps)/2].Seconds()*1000, "median-ms")
			b.ReportMetric(gaps[len(gaps)-1].Seconds()*1000, "worst-ms")
			b.ReportMetric(stalls[len(stalls)/2].Seconds()*1000, "sip-within-ms")
		})
	}
}

func longestWait(arrivals []time.Time) (longest time.Duration) {
	for i := 1; i < len(arrivals); i++ {
		longest = max(longest, arrivals[i].Sub(arrivals[i-1]))
	}
	return longest
}

// load is Redis's own account of its work, by unit.
type load map[string]float64

func (l *lab) redisLoad() load {
	l.Helper()
	client := redis.NewClient(&redis.Options{Addr: "198.51.100.20:6379", Password: redisPassword, Dialer: l.core.DialContext})
	defer client.Close()
	info := client.InfoMap(l.Context(), "all")
	l.must(info.Err())
	number := func(section, name string) float64 {
		value, err := strconv.ParseFloat(info.Item(section, name), 64)
		l.must(err)
		return value
	}
	var scripts float64
	_, err := fmt.Sscanf(info.Item("Commandstats", "cmdstat_evalsha"), "calls=%f", &scripts)
	l.must(err)
	return load{
		"scripts": scripts, "cpu-µs": 1e6 * (number("CPU", "used_cpu_sys") + number("CPU", "used_cpu_user")),
		"bytes-in": number("Stats", "total_net_input_bytes"), "bytes-out": number("Stats", "total_net_output_bytes"),
		"bytes-held": number("Memory", "used_memory"), "seconds": float64(time.Now().UnixMicro()) / 1e6,
	}
}

func (after load) since(before load) load {
	change := load{}
	for unit := range after {
		change[unit] = after[unit] - before[unit]
	}
	return change
}

// BenchmarkRedisLoad reports what a node with a standby asks of Redis: each second at
// rest, and beyond that for one user's part in a call. Calls run one at a time, so none shares a write.
func BenchmarkRedisLoad(b *testing.B) {
	l := newLab(b)
	l.logLevel = "info"
	active, standby := l.pair(true)
	l.startController()
	ann, bob := l.conversation("ann", "bob")
	ann.hangsUp(bob)
	measure := func(work func()) load {
		before := l.redisLoad()
		work()
		return l.redisLoad().since(before)
	}
	rest := measure(func() { time.Sleep(5 * time.Second) })
	calls := measure(func() {
		for b.Loop() {
			l.must(ann.Call(handset.Target{uri("bob")}, longSpeech))
			ann.sees(handset.Connected, handset.Granted)
			bob.sees(handset.Connected)
			ann.hangsUp(bob)
			active.reaches(`sessions{state="not_in_use"}`, 2)
		}
	})
	const users = 10_000
	sessions := measure(func() {
		l.openSessions(users)
		standby.copies(users + 2)
	})
	b.ReportMetric(0, "ns/op")
	for _, unit := range []string{"scripts", "cpu-µs", "bytes-in", "bytes-out"} {
		perSecond := rest[unit] / rest["seconds"]
		b.ReportMetric(perSecond, unit+"/s")
		b.ReportMetric((calls[unit]-perSecond*calls["seconds"])/float64(2*b.N), unit+"/call")
	}
	b.ReportMetric(sessions["bytes-held"]/users, "bytes-held/user")
}
