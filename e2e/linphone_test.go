package e2e

import (
	"fmt"
	"os"
	"os/exec"
	"path/filepath"
	"regexp"
	"strings"
	"testing"

	"github.com/vishvananda/netlink"

	"github.com/pocedge/pocedge/internal/testkit/testenv"
)

const linphoneConfig = `
[sip]
sip_port=5070
sip_tcp_port=5070
sip_tls_port=0
use_ipv6=0
default_proxy=0
[misc]
# The scenario takes no SUBSCRIBE, which Linphone sends to any focus.
conference_event_log_enabled=0
[rtp]
nortp_timeout=0
[sound]
echocancellation=0
[proxy_0]
reg_identity=sip:ann@poc.example
reg_proxy=<sip:192.0.2.1;transport=%[1]s>
reg_route=<sip:192.0.2.1;transport=%[1]s;lr>
reg_sendregister=1
publish=0
[auth_info_0]
username=ann
userid=%[2]s
passwd=%[3]s
domain=poc.example
`

// startLinphone runs a phone that answers by itself, says the tone and records what it hears in folder.
func (l *lab) startLinphone(folder, transport, login string) *testenv.Process {
	t := l.t
	t.Helper()
	settings := writeFile(t, folder, "linphonerc", fmt.Sprintf(linphoneConfig, transport, login, password))
	writeFile(t, folder, "tone.wav", toneWAV(t, int(2*testenv.Patience.Seconds())))
	must(t, os.MkdirAll(filepath.Join(folder, ".local/share/linphone"), 0o700)) // for its database
	cmd := exec.Command(testenv.NeedProgram(t, "linphonec"), "-c", settings, "-a", "-d", "6")
	cmd.Dir, cmd.Env = folder, []string{"HOME=" + folder, "PULSE_SERVER=unix:none"} // nothing of the user's, nor the machine's sound
	keyboard, err := cmd.StdinPipe()
	must(t, err)
	phone := l.handset.Run(cmd)
	_, err = fmt.Fprint(keyboard, "soundcard use files\nplay tone.wav\nrecord heard-dec.wav\nsoundcard show\n")
	must(t, err)
	phone.Await("Using files")
	return phone
}

// renumber takes a site's IPv4 address away and gives it another.
func (l *lab) renumber(s *site, address string) {
	l.t.Helper()
	link, err := s.Netlink().LinkByName("eth0")
	must(l.t, err)
	old, err := netlink.ParseAddr(s.address.String() + "/24")
	must(l.t, err)
	must(l.t, s.Netlink().AddrDel(link, old))
	*s = *l.addAddress(s, address)
}

// Linphone logs in and loses its address. At the new one it is called, says a tone to
// the server, which sends each packet back, and must hear the tone.
func TestLinphoneLogsInChangesItsAddressAndIsCalled(t *testing.T) {
	each(t, []string{"udp/ann/SHA-256", "tcp/ann@poc.example/SHA-256", "udp/ann/SHA-256,MD5"}, func(l *lab, name string) {
		t, folder, parts := l.t, l.t.TempDir(), strings.Split(name, "/")
		transport, login, digests := parts[0], parts[1], parts[2]
		l.serve(standAlone(t, "--digest", digests))
		l.stream(l.core, 7100, func(packet []byte) *string { return new(string(packet)) })
		// Linphone watches the source address of its default route. This one ends at the edge, which forwards nothing.
		connect := func() { l.handset.Route("0.0.0.0/0", l.handset.edge.String()) }
		connect()
		phone := l.startLinphone(folder, transport, login)
		awaitBinding := func() {
			t.Helper()
			accepted := regexp.MustCompile(`SIP/2.0 200 OK\r?\n(.+\S\r?\n)*Contact: <sip:ann@` + regexp.QuoteMeta(l.handset.address.String()) + `[:;>]`)
			l.await("Linphone to register "+l.handset.address.String(), func() bool { return accepted.MatchString(phone.Output()) })
		}
		awaitBinding()
		if !regexp.MustCompile(`Authorization:.*algorithm=SHA-256.*username="` + login + `"`).MatchString(phone.Output()) {
			t.Errorf("Linphone did not log in as %s with SHA-256", login)
		}

		l.renumber(l.handset, "192.0.2.7")
		connect()
		awaitBinding()
		server := l.play(l.core, "phone-incoming")
		l.await("half a second of the tone to come back", func() bool { return toneHeard(t, folder) >= sampleRate/2 })
		if bindings := l.metric("pocedge_registrations"); bindings != 1 {
			t.Errorf("%d contacts are registered, want only the new one", bindings)
		}
		server.pass("talking")
		l.finish(server)
	})
}
