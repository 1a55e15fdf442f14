package check

import (
	"testing"
	"time"

	"github.com/pocedge/pocedge/internal/config"
	"github.com/pocedge/pocedge/internal/testkit/dnstest"
)

func TestEveryTargetOfANameIsListed(t *testing.T) {
	dnstest.Serve(t, dnstest.Zone{
		"_sip._udp.cf.test": {dnstest.SRV(20, 5, 5072, "b.test"), dnstest.SRV(10, 1, 5071, "a.test"), dnstest.SRV(30, 1, 5073, "failing.test")},
		"a.test":            dnstest.Host("127.0.0.2"), "b.test": dnstest.Host("127.0.0.3"), "failing.test": nil,
	})
	c := userSpace()
	c.Access.Proxy, c.Core.Controllers = "sip:a.test:5080", []config.Controller{{URI: "sip:cf.test"}, {URI: "sip:missing.test"}}
	expect(t, Host(c, time.Now()),
		"ok access.proxy a.test is at udp://127.0.0.2:5080\n",
		"ok core.controllers[0] a.test is at udp://127.0.0.2:5071, with priority 10 and weight 1\n"+
			"ok core.controllers[0] b.test is at udp://127.0.0.3:5072, with priority 20 and weight 5\n"+
			"warning core.controllers[0] cannot resolve sip:cf.test: lookup failing.test",
		"warning core.controllers[1] cannot resolve sip:missing.test: missing.test has no address",
	)

	var r report
	c.Access.Proxy, c.Core.Proxy = "", "sip:127.0.0.4"
	if r.servers(c); len(r) > 0 {
		t.Errorf("behind a proxy that is given by its address: %v", r)
	}
}
