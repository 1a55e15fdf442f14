package check

import (
	"fmt"
	"net/netip"
	"os"
	"path/filepath"
	"strings"
	"testing"
	"time"

	"github.com/pocedge/pocedge/internal/config"
	"github.com/pocedge/pocedge/internal/config/users"
	"github.com/pocedge/pocedge/internal/testkit/testenv"
	"github.com/pocedge/pocedge/sip"
)

// expect checks that each wanted text is among the findings.
func expect(t *testing.T, findings []Finding, wanted ...string) {
	t.Helper()
	var got strings.Builder
	for _, f := range findings {
		fmt.Fprintln(&got, f.Verdict, f.Subject, f.Text)
	}
	for _, want := range wanted {
		if !strings.Contains(got.String(), want) {
			t.Errorf("%q is missing from:\n%s", want, &got)
		}
	}
}

func userSpace() config.Config {
	c := config.Default()
	c.Fastpath.Mode = config.ModeOff
	return c
}

func TestUsersFile(t *testing.T) {
	c := userSpace()
	c.Access.Trusted = nil
	expect(t, Host(c, time.Now()), "warning users.file not set")

	c.Users.File = filepath.Join(t.TempDir(), "users")
	expect(t, Host(c, time.Now()), "error users.file "+c.Users.File+" does not exist")

	ann := users.New(users.Account{Name: "ann", Realm: "poc.example"}, "secret")
	ann.SHA256 = ""
	if _, err := users.Put(c.Users.File, ann); err != nil {
		t.Fatal(err)
	}
	expect(t, Host(c, time.Now()), "ok users.file 1 of 1")

	c.Users.Digest = []sip.Algorithm{sip.SHA256}
	if err := os.Chmod(c.Users.File, 0o644); err != nil {
		t.Fatal(err)
	}
	expect(t, Host(c, time.Now()), "warning users.file 0 of 1", "is open to every user")
}

func TestCertificates(t *testing.T) {
	c, now := userSpace(), time.Now()
	c.Access.TLS.Certificate, c.Access.TLS.Key = testenv.Certificate(t, "edge.example")
	expect(t, Host(c, now), "ok access.tls the certificate matches")
	expect(t, Host(c, now.AddDate(0, 0, -1)), "error access.tls the certificate is not valid before")
	expect(t, Host(c, now.AddDate(0, 0, 80)), "warning access.tls the certificate expires")
	expect(t, Host(c, now.AddDate(0, 0, 91)), "error access.tls the certificate expired")

	_, c.Access.TLS.Key = testenv.Certificate(t, "other.example")
	c.Core.TLS.CA = c.Access.TLS.Key
	expect(t, Host(c, now), "private key does not match", "error core.tls ca: ")
}

func TestNetwork(t *testing.T) {
	edge, peer := testenv.NewHost(t), testenv.NewHost(t)
	testenv.Join(t, edge.End("eth0", "192.0.2.1/24"), peer.End("eth0"))
	inside := func(c config.Config, sysctls ...string) (findings []Finding) {
		t.Helper()
		for _, setting := range sysctls {
			key, value, _ := strings.Cut(setting, "=")
			if err := edge.Sysctl(key, value); err != nil {
				t.Fatal(err)
			}
		}
		if err := edge.Do(func() error { findings = Host(c, time.Now()); return nil }); err != nil {
			t.Fatal(err)
		}
		return findings
	}

	c := config.Default()
	c.Access.Media.Addresses = []netip.Addr{netip.IPv4Unspecified()}
	c.Core.Media.Addresses = []netip.Addr{netip.MustParseAddr("192.0.2.9")}
	expect(t, inside(c, "net.ipv4.ip_local_port_range=29000 60999"),
		"ok access.media.addresses the host has 192.0.2.1 127.0.0.1",
		"error core.media.addresses 192.0.2.9 is not an address of this host",
		"ok access.media.ports",
		"warning core.media.ports 20000-29999 overlaps the ephemeral ports 29000-60999",
		"ok interface eth0 forwards in tcx: eth0 is a virtual link",
		"warning interface lo forwards in user space",
	)
	expect(t, inside(c, "net.ipv4.ip_local_reserved_ports=8080,29000-29998"), "warning core.media.ports")
	expect(t, inside(c, "net.ipv4.ip_local_reserved_ports=8080,29000-29999"), "ok core.media.ports")

	c.State.Redis.Addresses, c.Fastpath.Pin = []string{"127.0.0.1:6379"}, t.TempDir()
	expect(t, inside(c), "warning core.media.addresses 192.0.2.9 is not an address of this host now", "is not on a bpffs", "mount -t bpf")

	device, err := edge.Netlink().LinkByName("eth0")
	if err == nil {
		err = edge.Netlink().LinkSetMTU(device, 9000)
	}
	if err != nil {
		t.Fatal(err)
	}
	c.Fastpath.Mode = config.ModeXDP
	expect(t, inside(c), "error fastpath.mode cannot forward in mode xdp", "warning kernel path eth0: its MTU of 9000", "ip link set eth0 mtu 1500")
}

func TestStateAndCharging(t *testing.T) {
	c, folder := userSpace(), t.TempDir()
	expect(t, Host(c, time.Now()), "warning state.dir not set")

	c.State.Dir, c.Charging.File = folder+"/not/yet", folder+"/calls"
	expect(t, Host(c, time.Now()), "ok state.dir", "ok charging.file")

	if err := os.WriteFile(folder+"/not", nil, 0o700); err != nil {
		t.Fatal(err)
	}
	c.State.Dir, c.Charging.File = folder+"/not", folder+"/missing/calls"
	expect(t, Host(c, time.Now()), "error state.dir cannot write to", "not a directory", "error charging.file cannot write to")
}

func TestAdminToken(t *testing.T) {
	c := userSpace()
	c.Admin.Listen = netip.MustParseAddrPort("0.0.0.0:9360")
	expect(t, Host(c, time.Now()), "error admin.token_file")

	c.Admin.TokenFile = filepath.Join(t.TempDir(), "token")
	expect(t, Host(c, time.Now()), "error admin.token_file")
	if err := os.WriteFile(c.Admin.TokenFile, []byte("a-token-of-the-tests\n"), 0o600); err != nil {
		t.Fatal(err)
	}
	expect(t, Host(c, time.Now()), "ok admin.token_file 0.0.0.0:9360 asks for the token")
}

func TestCapacity(t *testing.T) {
	var r report
	c := config.Default()
	r.capacity(c, 4096)
	expect(t, r, "warning descriptors the limit of 4096 leaves 3072 for media, which is enough for 768 calls", "any other server can have 768")

	r, c.Core.SharePorts = nil, false
	r.capacity(c, 20_000)
	expect(t, r, "ok descriptors the limit of 20000 leaves 15000 for media", "at most 3333 calls", "the speech of 32768 calls")
}
