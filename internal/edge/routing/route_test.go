package routing

import (
	"fmt"
	"net/netip"
	"strings"
	"testing"

	"github.com/pocedge/pocedge/internal/config"
	"github.com/pocedge/pocedge/proxy"
	"github.com/pocedge/pocedge/sip"
)

func TestAURIFindsItsServers(t *testing.T) {
	const d, e, f = "192.0.2.4:5060", "192.0.2.5:5061", "192.0.2.6:5060"
	run(t, nil, func(r *rig) {
		r.leadsTo(bob)
		r.zone["cf.test"] = append(r.zone["cf.test"], srv("", "192.0.2.7:5077", 30, 1))
		r.zone["plain.test"] = []sip.Target{srv("", f, 0, 0)}
		r.use(
			serving("*.example", "sip:"+c, 0), serving("*", "sip:cf.test", 0), serving("a.example", "sip:"+d, 0),
			serving("a.example", "sips:"+e, 1), serving("[2001:db8::1]", "sip:plain.test", 0), serving("b.test", "sip:"+c, 0),
		)
		anyOther := a + " " + b + " 192.0.2.7:5077"
		for uri, want := range map[sip.URI]string{
			// By the closest domain.
			"sip:g@other.test": anyOther, "sip:g@example": anyOther, "sip:g@B.Example": c, "tel:+15550100": c,
			"sip:g@a.example": d + " " + e, "sip:g@aa.example": c, "sip:g@[2001:db8::1]": f,
			"sip:g@plain.test": anyOther, "sip:g@b.test": c, "sip:g@192.0.2.4": anyOther,
			// A session identity, by its host and port.
			"sip:c1@a.test": a, "sip:c1@b.test:5072": b, "sip:c1@cf.test:5072": b, "sip:c1@" + b: b, "sip:c1@[::ffff:192.0.2.2]:5072": b,
			"sip:c1@" + e: e, "sip:c1@plain.test:5060": f, "sip:c1@192.0.2.6": f,
			"sip:c1@a.test:5072": anyOther, "sip:c1@192.0.2.9:5072": anyOther, "sips:c1@192.0.2.6": anyOther,
		} {
			r.leadsTo(uri, want)
		}
	})
}

// firsts counts where 4000 groups go first.
func (r *rig) firsts() map[string]int {
	share := map[string]int{}
	for group := range 4000 {
		share[r.RoutesTo(bob, fmt.Sprint(group))[0].Flow.Remote.String()]++
	}
	return share
}

// The counts are exact, since edges of different releases must draw alike.
func TestGroupsSpreadByWeight(t *testing.T) {
	run(t, nil, func(r *rig) {
		r.use(
			config.Controller{Domain: "*", URI: "sip:" + a, Weight: 3}, config.Controller{Domain: "*", URI: "sip:" + b, Weight: 1},
			config.Controller{Domain: "*", URI: "sip:" + c, Weight: 100, Priority: 1},
		)
		r.equal("by configured weight", r.firsts(), map[string]int{a: 2951, b: 1049})

		const b2 = "192.0.2.4:5072"
		r.zone["cf.test"] = []sip.Target{srv("a.test", a, 1, 30), srv("b.test", b, 1, 10), srv("b.test", b2, 1, 10), srv("c.test", c, 1, 0)}
		r.use(serving("*", "sip:cf.test", 0))
		r.equal("by SRV weight", r.firsts(), map[string]int{a: 2994, b: 485, b2: 521})
	})
}

func routeHeaders(route Route) string {
	return strings.Join(route.Request(sip.Invite, bob, sip.Address{}, sip.Address{}).Headers.List("Route"), " ")
}

func TestSilenceBehindALoneProxyCountsAgainstTheServer(t *testing.T) {
	run(t, through("sip:"+c+";lr"), func(r *rig) {
		r.use(serving("*", "sip:cf.test", 0), serving("*", "sip:"+b+";transport=tcp", 1))
		r.equal("lookups, of the proxy alone", r.lookups, 1)
		r.probed(c, c)
		r.leadsTo(bob, c, c)
		r.equal("address", r.ControllerStatus()[0].Address, c)
		first := r.RoutesTo(bob, "")[0]
		r.equal("Route", routeHeaders(first), "<sip:"+c+";lr> <sip:cf.test;lr>")
		r.equal("the server of a session identity", r.RoutesTo("sip:c1@cf.test:5060", ""), []Route{first})
		first.Target.SetDown(true)
		r.healthIs(Down, Unknown, Unknown)
	})
}

func TestSilenceCountsAgainstOneOfSeveralProxies(t *testing.T) {
	run(t, through("sip:cf.test"), func(r *rig) {
		r.use(serving("*", "sip:"+c, 0))
		r.probed(a, b)
		r.leadsTo(bob, a, b)
		r.RoutesTo(bob, "")[0].Target.SetDown(true)
		r.logs(`WARN msg="proxy is down" uri=sip:cf.test address=` + a)
		r.equal("Route", routeHeaders(r.RoutesTo(bob, "")[1]), "<sip:cf.test;lr> <sip:"+c+";lr>")
		r.equal("to the proxy", remotes(r.ProxyRoutes()), []string{b, a})
		r.equal("Route", routeHeaders(r.ProxyRoutes()[0]), "<sip:cf.test;lr>")
	})
}

func TestARequestGoesItsRoutesWay(t *testing.T) {
	route := Route{Flow: srv("", a, 0, 0).Flow, Pinned: true}
	if r := route.Request(sip.Invite, bob, sip.Address{}, sip.Address{}); !r.Pinned || r.Flow != route.Flow {
		t.Errorf("got %+v", r)
	}
}

func TestARedirectLeadsOnlyWhereCallsMayGo(t *testing.T) {
	const listed, both = "198.51.100.7", a + " " + b
	redirects := func(r *rig, cases map[sip.URI]string) {
		r.Helper()
		for _, prefix := range []string{"198.51.100.0/24", "0.0.0.0/32", "224.0.0.0/4"} {
			r.SetTrusted(append(r.trusted, netip.MustParsePrefix(prefix)))
		}
		for uri, want := range cases {
			r.equal(string(uri), strings.Join(remotes(r.RedirectRoutes(uri, "")), " "), want)
		}
	}
	run(t, nil, func(r *rig) {
		r.zone["loop.test"] = []sip.Target{srv("", "192.0.2.8:5062", 0, 0)}
		r.use(serving("*", "sip:cf.test", 0), serving("x", "sip:loop.test", 0), serving("y", "sip:gone.test", 0), serving("z", "sips:192.0.2.5:5061", 0))
		r.equal("without a proxy", r.ProxyRoutes() == nil, true)
		redirects(r, map[sip.URI]string{
			bob: both, "tel:+15550100": both, "mailto:bob@poc.example": "",
			"sip:g@cf.test": a, "sip:g@" + b: b, "sip:g@192.0.2.2:5999": "192.0.2.2:5999", "sip:g@192.0.2.9": "",
			"sip:g@" + listed: listed + ":5060", "sip:g@[::ffff:" + listed + "]": listed + ":5060", "sips:g@" + listed + ":5061": listed + ":5061",
			"sip:g@" + listed + ";transport=tcp": "", "sip:g@" + listed + ";transport=TLS": "", "sip:g@" + listed + ";maddr=192.0.2.9": "",
			"sip:g@0.0.0.0": "", "sip:g@224.0.0.1": "", "sip:g@loop.test": both, "sip:g@gone.test": both, "sips:g@192.0.2.5": "192.0.2.5:5061",
		})
	})
	run(t, func(c *Config) { c.Side, c.Proxy = proxy.Access, "sip:cf.test" }, func(r *rig) {
		redirects(r, map[sip.URI]string{"sip:g@" + listed: a, "sip:g@" + listed + ":5062": "", "sips:g@" + listed: "", "sip:g@" + a: "", bob: ""})
	})
}
