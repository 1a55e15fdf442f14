package e2e

import (
	"os/exec"
	"syscall"
	"testing"

	"github.com/pocedge/pocedge/internal/testkit/testenv"
)

// proxy starts Kamailio on a site. It record-routes what is outside a dialog to nextHop.
func (l *lab) proxy(s *site, nextHop string) {
	l.t.Helper()
	folder := l.t.TempDir()
	cmd := exec.Command(testenv.NeedProgram(l.t, "kamailio"), "-DD", "-E", "-f", "testdata/kamailio.cfg", "-Y", folder, "-m", "16",
		"-l", "udp:"+s.address.String()+":5060", "-A", `NEXT_HOP="sip:`+nextHop+`"`)
	cmd.SysProcAttr = &syscall.SysProcAttr{Cloneflags: syscall.CLONE_NEWPID} // so that its workers die with it
	kamailio := s.Run(cmd)
	l.await("Kamailio to listen", func() bool { return listens(kamailio.Pid(), s.address, false) })
}

func (l *lab) expectThrough(proxy *site, p *sipp, methods ...string) {
	l.t.Helper()
	for _, method := range methods {
		all := p.received(`\n` + method + ` sip:`)
		proxied := p.received(`(?s)\n` + method + ` sip:.*\nVia: SIP/2.0/UDP ` + proxy.address.String() + `[:;]`)
		if len(all) == 0 || len(proxied) != len(all) {
			l.t.Errorf("%d of %d %s requests came through Kamailio", len(proxied), len(all), method)
		}
	}
}

func TestKamailioRecordRoutesInFront(t *testing.T) {
	t.Parallel()
	l := newLab(t)
	kamailio := l.addAddress(l.handset, "192.0.2.3")
	l.proxy(kamailio, "192.0.2.1")
	l.handset.edge = kamailio.address
	l.serve(settings{"access.trusted": "192.0.2.3"})
	c, _ := l.groupCall()
	c.takeTurns()
	c.leaveGroup()
	c.end(c.handsetSIP, "idle")
	l.expectThrough(kamailio, c.handsetSIP, "NOTIFY")
}

func TestKamailioAsOutboundProxy(t *testing.T) {
	each(t, []string{"access", "core"}, func(l *lab, side string) {
		if side == "core" {
			kamailio := l.addAddress(l.core, "198.51.100.3")
			l.proxy(kamailio, "198.51.100.2")
			l.serve(settings{"core.proxy": "sip:198.51.100.3;lr", "core.trusted": "198.51.100.3"})
			c := l.outgoing("phone")
			c.talk(c.handsetSIP, c.converse)
			l.expectThrough(kamailio, c.coreSIP, "INVITE", "ACK", "BYE")
			return
		}
		// The handset has not registered with the edge: finding it is the proxy's job.
		kamailio := l.addAddress(l.handset, "192.0.2.3")
		l.proxy(kamailio, "192.0.2.2")
		l.serve(settings{"access.proxy": "sip:192.0.2.3;lr", "access.trusted": "192.0.2.3"})
		c := l.toListener("demand-incoming")
		c.talk(c.coreSIP, c.takeTurns)
		l.expectThrough(kamailio, c.handsetSIP, "INVITE", "ACK", "BYE")
	})
}
