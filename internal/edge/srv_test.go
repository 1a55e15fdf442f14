package edge

import (
	"fmt"
	"net/netip"
	"os"
	"os/exec"
	"slices"
	"strings"
	"testing"
	"time"

	"github.com/pocedge/pocedge/internal/config"
	"github.com/pocedge/pocedge/internal/edge/routing"
	"github.com/pocedge/pocedge/internal/testkit/dnstest"
	"github.com/pocedge/pocedge/internal/testkit/siptest"
	"github.com/pocedge/pocedge/internal/testkit/testenv"
	"github.com/pocedge/pocedge/proxy"
	"github.com/pocedge/pocedge/sip"
)

// Addresses that core.trusted does not cover.
const (
	hostA, hostB, hostC = coreNet + "201", coreNet + "202", coreNet + "203"
	service             = "_sip._udp.cf.test"
)

func controllerNamed(uri sip.URI) func(*config.Config) {
	return func(c *config.Config) { c.Core.Controllers = []config.Controller{{Domain: "*", URI: uri, Weight: 1}} }
}

func twoTargets() dnstest.Zone {
	return dnstest.Zone{service: {dnstest.SRV(10, 1, 5071, "a.test"), dnstest.SRV(20, 1, 5072, "b.test")}, "a.test": dnstest.Host(hostA), "b.test": dnstest.Host(hostB)}
}

// twoPeers are the targets of a service, the first preferred.
func twoPeers(t *testing.T, network string) (first, second *siptest.Peer) {
	first, second = siptest.NewPeer(t, network+"201", netip.AddrPort{}), siptest.NewPeer(t, network+"202", netip.AddrPort{})
	dnstest.Serve(t, dnstest.Zone{
		service:  {dnstest.SRV(20, 0, second.Addr().Port(), "b.test"), dnstest.SRV(10, 0, first.Addr().Port(), "a.test")},
		"a.test": dnstest.Host(network + "201"), "b.test": dnstest.Host(network + "202"),
	})
	return first, second
}

func remotes(routes []routing.Route) string {
	var all []string
	for _, way := range routes {
		all = append(all, string(way.Flow.Transport)+":"+way.Flow.Remote.String())
	}
	return strings.Join(all, " ")
}

// leadsTo waits until a target has these routes, in this order.
func (r *rig) leadsTo(target sip.URI, want ...string) {
	r.Helper()
	r.until(fmt.Sprint(target, " to lead to ", want), func() bool { return remotes(r.edge.core.routes.RoutesTo(target, "")) == strings.Join(want, " ") })
}

func TestACallFailsOverFromOneSRVTargetToTheNext(t *testing.T) {
	for name, edit := range map[string]func(*config.Config){
		"controller": controllerNamed("sip:cf.test"),
		"proxy":      func(c *config.Config) { c.Core.Proxy = "sip:cf.test" },
	} {
		t.Run(name, func(t *testing.T) {
			first, second := twoPeers(t, coreNet)
			r := newRig(t, edit)
			for _, p := range []*siptest.Peer{first, second} {
				p.Target = r.server.Target
				p.Expect("OPTIONS").OK()
				p.Sync()
			}
			a, server := r.handset(ann, 2), r.party(second, bob)
			invite := a.invite(bob)
			first.Expect("INVITE")
			r.advance(r.config.Timers.Failover)
			server.answer(focus)
			a.learn(invite.Confirm())
			a.talks(server)
			r.leadsTo(bob, "udp:"+second.Addr().String(), "udp:"+first.Addr().String())
		})
	}
}

func TestAnAccessProxyFailsOverAndEachAddressIsReported(t *testing.T) {
	first, second := twoPeers(t, accessNet)
	r := newRig(t, func(c *config.Config) { c.Access.Proxy = "sip:cf.test" })
	for _, p := range []*siptest.Peer{first, second} {
		p.Target = r.edge.Endpoints(proxy.Access)[0].Addr
		p.Expect("OPTIONS").OK()
		p.Sync()
	}
	server, a := r.party(r.server, bob), r.party(second, ann)
	invite := server.invite(ann, focus)
	first.Expect("INVITE")
	r.advance(r.config.Timers.Failover)
	a.answer().Has("Route: <sip:cf.test;lr>")
	server.learn(invite.Confirm())
	server.talks(a)

	var proxies []string
	for _, p := range r.status().Proxies {
		proxies = append(proxies, fmt.Sprint(p.Side, " ", p.URI, " ", p.Target, " ", p.Address, " ", p.Health))
	}
	equal(t, "proxies", strings.Join(proxies, ", "), fmt.Sprintf("access sip:cf.test a.test %s down, access sip:cf.test b.test %s up", first.Addr(), second.Addr()))
	const series = `server_up{address="%s",role="access_proxy",uri="sip:cf.test"} %d`
	r.exports(fmt.Sprintf(series, first.Addr(), 0), fmt.Sprintf(series, second.Addr(), 1))
}

func TestOneDeadTargetShowsInBothMetrics(t *testing.T) {
	first, second := twoPeers(t, coreNet)
	r := newRig(t, controllerNamed("sip:cf.test"))
	first.Expect("OPTIONS")
	second.Target = r.server.Target
	second.Expect("OPTIONS").OK()
	second.Sync()
	r.exports(`controller_up{uri="sip:cf.test"} 1`)
	r.advance(r.config.Timers.Failover)
	const series = `server_up{address="%s",role="controller",uri="sip:cf.test"} %d`
	r.exports(`controller_up{uri="sip:cf.test"} 0`, fmt.Sprintf(series, first.Addr(), 0), fmt.Sprintf(series, second.Addr(), 1))
}

func TestEveryAddressOfEveryTargetIsATrustedServer(t *testing.T) {
	records := twoTargets()
	records["b.test"] = dnstest.Host(hostB, hostC, "::1")
	dnstest.Serve(t, records)
	r := newRig(t, controllerNamed("sip:cf.test"), func(c *config.Config) {
		c.Core.SIP = append(c.Core.SIP, sip.Endpoint{Transport: sip.UDP, Addr: netip.MustParseAddrPort("[::1]:0")})
	})
	r.until("four servers", func() bool { return len(r.edge.core.routes.RoutesTo(bob, "")) == 4 })
	r.edge.loop.Do(func() {
		for source, want := range map[string]bool{hostA: true, hostB: true, hostC: true, "::1": true, coreNet + "204": false} {
			if r.edge.core.routes.Trusts(netip.MustParseAddr(source)) != want || r.edge.access.routes.Trusts(netip.MustParseAddr(source)) {
				t.Errorf("wrong trust in %s", source)
			}
		}
	})
	status, _ := r.edge.Status()
	equal(t, "servers in the status", len(status.Controllers), 4)
}

func TestASessionIdentityFindsItsOwnTarget(t *testing.T) {
	dnstest.Serve(t, twoTargets())
	r := newRig(t, controllerNamed("sip:cf.test"))
	r.leadsTo("sip:c1@b.test:5072", "udp:"+hostB+":5072")
	r.leadsTo("sip:c1@b.test", "udp:"+hostB+":5072")
	r.leadsTo("sip:c1@"+hostB+":5072", "udp:"+hostB+":5072")
	r.leadsTo("sip:crew@cf.test", "udp:"+hostA+":5071", "udp:"+hostB+":5072")
}

func TestGroupsSpreadByWeightAndStayPut(t *testing.T) {
	records := dnstest.Zone{
		service:  {dnstest.SRV(1, 30, 5071, "a.test"), dnstest.SRV(1, 10, 5071, "b.test"), dnstest.SRV(1, 0, 5071, "c.test")},
		"a.test": dnstest.Host(hostA), "b.test": dnstest.Host(hostB, coreNet+"204"), "c.test": dnstest.Host(hostC),
	}
	dnstest.Serve(t, records)
	var firsts [2][]string
	for edge := range firsts {
		r := newRig(t, controllerNamed("sip:cf.test"))
		r.until("four servers", func() bool { return len(r.edge.core.routes.RoutesTo(bob, "")) == 4 })
		r.edge.loop.Do(func() {
			for group := range 4000 {
				firsts[edge] = append(firsts[edge], r.edge.core.routes.RoutesTo(crew, fmt.Sprint(group))[0].Flow.Remote.Addr().String())
			}
		})
	}
	equal(t, "two edges agree", slices.Equal(firsts[0], firsts[1]), true)
	share := map[string]int{}
	for _, host := range firsts[0] {
		share[host]++
	}
	if share[hostA] < 2900 || share[hostA] > 3100 || share[hostB] < 400 || share[hostB] > 600 || share[hostC] > 20 {
		t.Errorf("the shares are %v", share)
	}
}

func TestServersFollowTheirRecords(t *testing.T) {
	names := dnstest.Serve(t, twoTargets())
	r := newRig(t, controllerNamed("sip:cf.test"))
	a, b, c := "udp:"+hostA+":5071", "udp:"+hostB+":5072", "udp:"+hostC+":5073"
	r.leadsTo(bob, a, b)
	var last []sip.Target
	lookUp := func(want ...string) {
		t.Helper()
		last, _ = r.edge.core.agent.Resolve(t.Context(), "sip:cf.test", last)
		var routes []routing.Route
		for _, target := range last {
			routes = append(routes, routing.Route{Flow: target.Flow})
		}
		equal(t, "targets", remotes(routes), strings.Join(want, " "))
	}
	lookUp(a, b)

	names.Set("cf.test", dnstest.Host(hostC)...)
	names.Set(service)
	lookUp(a, b) // a failure is no reason to use the name's own address

	names.Set(service, dnstest.SRV(20, 1, 5072, "b.test"), dnstest.SRV(30, 1, 5073, "c.test"), dnstest.SRV(5, 1, 5074, "gone.test"))
	names.Set("b.test")
	names.Set("c.test", dnstest.Host(hostC)...)
	lookUp(b, c) // one target's failure keeps its address and holds up no other

	const lookupInterval = 30 * time.Second
	names.Set(service, dnstest.SRV(0, 0, 0, ""))
	r.advance(lookupInterval)
	r.leadsTo(bob, ":invalid AddrPort")
	r.until("no trust in a target that has gone", func() bool { return !r.edge.core.routes.Trusts(netip.MustParseAddr(hostA)) })
	r.handset(ann, 2).invite(bob).Gets(sip.StatusServiceUnavailable)

	names.Set(service, dnstest.SRV(20, 1, 5073, "c.test"))
	r.advance(lookupInterval)
	r.leadsTo(bob, c)
}

// Unless resolv.conf has a search list, a host's domain is one. Its "no such name" must not hide a failure.
func TestServersFollowTheirRecordsOnAHostWithADomain(t *testing.T) {
	testenv.NeedRoot(t)
	script := `echo edge.site.test >/proc/sys/kernel/hostname && exec "$0" -test.run='^TestServersFollowTheirRecords$'`
	if output, err := exec.Command(testenv.NeedProgram(t, "unshare"), "--uts", "sh", "-c", script, os.Args[0]).CombinedOutput(); err != nil {
		t.Errorf("%v: %s", err, output)
	}
}

func TestANameIsResolvedAsItsURIAsks(t *testing.T) {
	dnstest.Serve(t, dnstest.Zone{
		"_sip._tcp.cf.test": {dnstest.SRV(1, 1, 5071, "a.test")}, "_sips._tcp.cf.test": {dnstest.SRV(1, 1, 5072, "a.test")}, "_sip._udp.broken.test": nil,
		"a.test": dnstest.Host(hostA), "cf.test": dnstest.Host(hostB), "broken.test": dnstest.Host(hostC),
	})
	for uri, want := range map[sip.URI]string{
		"sip:cf.test": "tcp:" + hostA + ":5071", "sips:cf.test": "tls:" + hostA + ":5072",
		"sip:cf.test:5080": "udp:" + hostB + ":5080", "sip:cf.test;transport=udp": "udp:" + hostB + ":5060",
		"sip:cf.test;maddr=" + hostC: "udp:" + hostC + ":5060", "sip:broken.test": "udp:" + hostC + ":5060",
	} {
		t.Run(string(uri), func(t *testing.T) {
			r := newRig(t, controllerNamed(uri), func(c *config.Config) {
				for _, transport := range []sip.Transport{sip.TCP, sip.TLS} {
					c.Core.SIP = append(c.Core.SIP, sip.Endpoint{Transport: transport, Addr: c.Core.SIP[0].Addr})
				}
			})
			r.leadsTo(bob, want)
			r.until("the configured name for TLS to verify", func() bool { return r.edge.core.routes.RoutesTo(bob, "")[0].Flow.ServerName == uri.Host() })
		})
	}
}
