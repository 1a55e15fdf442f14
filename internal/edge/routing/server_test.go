package routing

import (
	"net/netip"
	"testing"
	"time"

	"github.com/pocedge/pocedge/internal/config"
	"github.com/pocedge/pocedge/proxy"
	"github.com/pocedge/pocedge/sip"
)

func (r *rig) trusts(address string) bool { return r.Trusts(netip.MustParseAddrPort(address).Addr()) }

func TestTargetsFollowTheirRecords(t *testing.T) {
	run(t, func(c *Config) { c.Timers = config.Timers{Probe: time.Hour, Failover: time.Hour} }, func(r *rig) {
		r.use(serving("*", "sip:cf.test", 0))
		r.leadsTo(bob, a, b)
		r.probed(a, b)
		r.equal("SRV host", r.ControllerStatus()[0].Host, "b.test")
		gone := r.RoutesTo(bob, "")[0].Target
		gone.SetDown(true)
		r.logged = nil

		r.advance(30*time.Second - 1)
		r.equal("lookups", r.lookups, 1)
		r.advance(1)
		r.equal("lookups", r.lookups, 2)
		r.leadsTo(bob, b, a) // health outlasts a lookup
		r.probed()

		delete(r.zone, "cf.test")
		r.advance(30 * time.Second)
		r.leadsTo(bob, b, a) // and targets outlast a failure
		r.logs(`WARN msg="cannot resolve" uri=sip:cf.test error="failure, with 2 kept"`)

		r.zone["cf.test"] = []sip.Target{srv("b.test", b, 40, 1), srv("c.test", c, 30, 1)}
		r.advance(2*time.Second - 1)
		r.leadsTo(bob, b, a)
		r.advance(1)
		r.leadsTo(bob, c, b)
		r.probed(c)
		r.equal("trust", []bool{r.trusts(a), r.trusts(b), r.trusts(c)}, []bool{false, true, true})
		gone.SetDown(false)
		r.logs()

		r.zone["cf.test"] = []sip.Target{}
		r.advance(30 * time.Second)
		r.leadsTo(bob, nowhere)
		r.healthIs(Down)
		r.equal("trust in no address", r.Trusts(netip.Addr{}), false)

		r.zone["cf.test"] = []sip.Target{srv("c.test", c, 1, 1)}
		r.advance(30 * time.Second)
		r.healthIs(Unknown)

		r.use()
		r.lookups = 0
		r.advance(time.Minute)
		r.equal("lookups of a server that a reload removed", r.lookups, 0)
	})
}

func TestAReloadKeepsTargetsWhileDNSIsSilent(t *testing.T) {
	run(t, nil, func(r *rig) {
		r.use(serving("*", "sip:cf.test", 0))
		r.zone["cf.test"] = nil
		r.use(serving("*", "sip:cf.test", 0))
		r.leadsTo(bob, a, b)
		r.healthIs(Unknown, Unknown)
	})
}

func TestAServerWithoutAnAddressIsLeftOut(t *testing.T) {
	run(t, nil, func(r *rig) {
		r.zone["slow.test"] = nil
		r.use(serving("*", "sip:slow.test", 0), serving("*", "sip:"+b, 1))
		r.leadsTo(bob, b)
		r.probed(b)
		r.answer(b, sip.StatusOK)
		r.advance(10*time.Second - 1)
		r.logs()
		delete(r.zone, "slow.test")
		r.advance(1)
		r.logs(`WARN msg="cannot resolve" uri=sip:slow.test error="context deadline exceeded"`)
		r.answer(b, sip.StatusOK)
		r.advance(2 * time.Second)
		r.logs(`WARN msg="cannot resolve" uri=sip:slow.test error="failure, with 0 kept"`)
	})
}

func TestAnAddressIsLocatedAtOnceOrRefused(t *testing.T) {
	run(t, nil, func(r *rig) {
		r.use(serving("*", "sip:cf.test:5071;maddr=[2001:db8::1]", 0))
		_, err := r.PrepareControllers([]config.Controller{serving("*", "sip:"+b, 0), serving("*", "sip:"+c+";transport=tcp", 0)})
		r.equal("error", err, "core.controllers: sip:"+c+";transport=tcp: no tcp listener")
		r.leadsTo(bob, "[2001:db8::1]:5071")
		r.advance(time.Minute)
		r.equal("lookups, one for each URI", r.lookups, 3)

		bad := r.config
		bad.Side, bad.Proxy = proxy.Access, "sip:"+c+";transport=tcp"
		_, err = New(bad)
		r.equal("error", err, "access.proxy: no tcp listener")
	})
}

func TestOnlyTheCoreTrustsItsServersAndPeers(t *testing.T) {
	const peer, listed, stranger = "192.0.2.9:1", "198.51.100.7:1", "192.0.2.10:1"
	for side, implied := range map[proxy.Side]bool{proxy.Core: true, proxy.Access: false} {
		edit := func(c *Config) {
			c.Side, c.Proxy = side, "sip:cf.test"
			c.IsPeer = func(addr netip.Addr) bool { return addr.String() == "192.0.2.9" }
		}
		run(t, edit, func(r *rig) {
			r.SetTrusted([]netip.Prefix{netip.MustParsePrefix("198.51.100.0/24")})
			for source, want := range map[string]bool{a: implied, b: implied, peer: implied, listed: true, stranger: false} {
				r.equal(side.String()+" trusts "+source, r.trusts(source), want)
			}
		})
	}
}
