package e2e

import (
	"maps"
	"os"
	"os/exec"
	"path/filepath"
	"slices"
	"strings"
	"testing"

	"github.com/pocedge/pocedge/internal/testkit/testenv"
)

func TestFlowsOverOtherTransports(t *testing.T) {
	cases := []string{"tcp/refer-group", "tcp/incoming-manual", "tcp/demand-list", "ipv6/refer-group", "ipv6/incoming", "ipv6+tcp/call-hold"}
	each(t, cases, func(l *lab, name string) {
		transport, flow, _ := strings.Cut(name, "/")
		if strings.Contains(transport, "tcp") {
			l.handset.transport, l.core.transport = "t1", "t1"
		}
		if strings.Contains(transport, "ipv6") {
			l.accessOverIPv6()
			l.coreOverIPv6()
		}
		l.serve(nil)
		flows[flow](l, flow)
	})
}

// SIPp's checks are easily written so that they pass everything. Here each kind must fail.
func TestScenariosCanFail(t *testing.T) {
	cases := map[string]struct{ flow, from, to, complaint string }{
		"leak in the last message": {"register", "[far]", "expires=", "Regexp matched but"},
		"leak in a body":           {"session", "[far]", "queuing=", "Regexp matched but"},
		"missing text":             {"register", "Contact: &lt;sip:ann", "Contact: &lt;sip:bob", "Failed regexp"},
		"changed port":             {"session", `variable="audio"`, `variable="floor"`, "with check_it"},
	}
	each(t, slices.Sorted(maps.Keys(cases)), func(l *lab, name string) {
		c := cases[name]
		l.serve(nil)
		cmd := l.sippCommand(l.handset, c.flow)
		path := &cmd.Args[slices.Index(cmd.Args, "-sf")+1]
		scenario, err := os.ReadFile(*path)
		must(l.t, err)
		*path = writeFile(l.t, cmd.Dir, "altered.xml", strings.ReplaceAll(string(scenario), c.from, c.to))
		p := l.handset.Run(cmd)
		if err := p.Wait(); err == nil || !strings.Contains(p.Output(), c.complaint) {
			l.t.Errorf("got %v, want a failure with %q", err, c.complaint)
		}
	})
}

func TestConnectRefusedOrUnheardReleasesTheServer(t *testing.T) {
	each(t, []string{"busy", "silent"}, func(l *lab, handset string) {
		const flow = "incoming-unheard"
		c := l.newCall()
		if handset == "busy" {
			l.serve(nil)
			c.phone.connectReply.Store(new(connectBusy))
		} else {
			l.serve(settings{"timers.t15": "100ms", "timers.attempts": "4"})
			c.phone.connectReply.Store(nil)
		}
		c.openSession(flow)
		c.coreSIP = l.play(l.core, flow)
		l.finish(c.coreSIP)
		if handset == "busy" {
			c.phone.floor.nextFloor(disconnect)
		} else {
			for range 4 {
				c.phone.floor.nextFloor(connect)
			}
			c.phone.floor.expectNothing()
		}
		c.end(c.handsetSIP, "open")
	})
}

func TestUntrustedSourcesAreRefused(t *testing.T) {
	t.Parallel()
	l := newLab(t)
	handset, core := l.addAddress(l.handset, "192.0.2.66"), l.addAddress(l.core, "198.51.100.66")
	l.serve(nil)
	l.finish(l.play(handset, "untrusted"), l.play(core, "untrusted"))
}

const password = "correct horse"

// standAlone gives the settings of an edge that trusts nobody and knows Ann.
func standAlone(t *testing.T, flags ...string) settings {
	t.Helper()
	file := filepath.Join(t.TempDir(), "users")
	add := exec.Command(testenv.Binary(t), append([]string{"user", "add", "ann", "--file", file}, flags...)...)
	add.Stdin = strings.NewReader(password)
	must(t, testenv.Start(t, add).Wait())
	return settings{"access.trusted": "[]", "users.file": file}
}

func TestDigestLogin(t *testing.T) {
	t.Parallel()
	l := newLab(t)
	l.serve(standAlone(t, "--digest", "MD5"))
	l.finish(l.play(l.handset, "digest", "-au", "ann", "-ap", password, "-auth_uri", "poc.example"))
}

func TestFailover(t *testing.T) {
	each(t, []string{"503", "silence"}, func(l *lab, fault string) {
		first := l.addAddress(l.core, "198.51.100.3")
		changes := settings{"core.controllers": "[{uri: 'sip:198.51.100.3'}, {uri: 'sip:198.51.100.2', priority: 1}]"}
		if fault == "503" {
			refuser := l.play(first, "unavailable")
			l.serve(changes)
			handsetEnds(l, "refer-outside")
			l.finish(refuser)
			return
		}
		// It answers probes, or the edge would not try it at all.
		silent := l.stream(first, 5060, func(request []byte) *string {
			if line, headers, _ := strings.Cut(string(request), "\r\n"); strings.HasPrefix(line, "OPTIONS") {
				return new("SIP/2.0 200 OK\r\n" + headers)
			}
			return nil
		})
		changes["timers.failover"] = "2s"
		l.serve(changes)
		handsetEnds(l, "refer-outside")
		if !slices.ContainsFunc(silent.drain(), func(d testenv.Datagram) bool { return strings.HasPrefix(string(d.Payload), "INVITE") }) {
			l.t.Error("the first server was never tried")
		}
	})
}

func TestARedirectIsFollowed(t *testing.T) {
	t.Parallel()
	l := newLab(t)
	first := l.play(l.addAddress(l.core, "198.51.100.3"), "redirecting", "-key", "moved", "198.51.100.2")
	l.serve(settings{"core.controllers": "[{uri: 'sip:198.51.100.3'}]", "core.trusted": "[198.51.100.2]"})
	flows["phone"](l, "phone")
	l.finish(first)
}

func TestAnOlderBindingRingsWhenTheLatestIsGone(t *testing.T) {
	t.Parallel()
	l := newLab(t)
	gone := l.addAddress(l.handset, "192.0.2.3")
	l.serve(settings{"access.trusted": "[192.0.2.2, 192.0.2.3]", "timers.failover": "1s"})
	handsetAlone(l, "register")
	l.finish(l.play(gone, "register"))
	deaf := l.stream(gone, 5060, nil)
	c := l.toListener("phone-incoming")
	c.talk(c.coreSIP, c.converse)
	if first := deaf.next().Payload; !strings.HasPrefix(string(first), "INVITE") {
		t.Errorf("the latest binding got %q, want the first INVITE", first)
	}
}
