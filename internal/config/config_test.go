package config

import (
	"fmt"
	"log/slog"
	"net/netip"
	"os"
	"path/filepath"
	"regexp"
	"slices"
	"strings"
	"testing"
	"time"

	"github.com/google/go-cmp/cmp"
	"github.com/google/go-cmp/cmp/cmpopts"
	"github.com/pocedge/pocedge/sip"
)

var byValue = cmp.Options{cmpopts.EquateComparable(netip.Addr{}, netip.AddrPort{}, netip.Prefix{}), cmpopts.EquateEmpty()}

// load reads text as the file "f" in the working folder.
func load(t *testing.T, text string) (Config, error) {
	t.Helper()
	if err := os.WriteFile("f", []byte(text), 0o600); err != nil {
		t.Fatal(err)
	}
	return Load("f")
}

func mustLoad(t *testing.T, text string) Config {
	t.Helper()
	c, err := load(t, text)
	if err != nil {
		t.Fatalf("%s\n%v", text, err)
	}
	return c
}

func TestEveryKeyReachesItsField(t *testing.T) {
	folder := t.TempDir()
	path := filepath.Join(folder, "pocedge.yaml")
	if err := os.WriteFile(path, []byte(`
access:
  sip: [udp://192.0.2.1:5080, "tls://[2001:db8::1]"]
  tls: {certificate: tls/edge.crt, key: /keys/edge.key, ca: ca.crt}
  advertise: {192.0.2.1: 203.0.113.1}
  proxy: sip:proxy.poc.example;lr
  media: {ports: 4000-4999, latch_prefix: {ipv4: 24, ipv6: 64}, send_to: sdp}
  trusted: [192.0.2.128/25, "2001:db8::7"]
core:
  sip: [tcp://198.51.100.1:0]
  media: {addresses: [198.51.100.2], ports: 4000-4003, share_ports: false}
  controllers:
    - {domain: "*.Poc.Example", uri: "sip:198.51.100.9;transport=tcp", priority: 2, weight: 3}
    - uri: sips:cf.poc.example
factory: sip:ptt@Talk.Example:5060
users: {file: users, digest: [MD5], answer: manual, simultaneous: true, override: ["sip:chief@poc.example", "tel:+1-555-0100"]}
timers: {t15: 1ms, t16: 2ms, attempts: 3, hold: 4s, answer: 5s, failover: 6s, probe: 7s, session: 90s, keepalive: 0}
limits: {calls_per_user: 2, sessions_per_user: 3, sessions_per_source: 4, sessions: 5, requests_per_second: 6, trusted_requests_per_second: 7,
  failed_logins_per_minute: 8, connections: 9, connections_per_source: 10, packets_per_second: 11, floor_per_second: 12}
dscp: {media: 0, floor: 40, sip: 63}
fastpath: {mode: off, pin: /bpf, flows: 100}
admin: {listen: "[::1]:80", profiling: true, token_file: /token}
hep: {collector: 192.0.2.9, id: 7, password_file: /hep}
charging: {file: /calls.jsonl}
state: {dir: ../state}
log: {level: debug, format: json}
`), 0o600); err != nil {
		t.Fatal(err)
	}
	ip, socket := netip.MustParseAddr, netip.MustParseAddrPort
	want := Config{
		Access: Side{
			SIP:       []sip.Endpoint{{Transport: sip.UDP, Addr: socket("192.0.2.1:5080")}, {Transport: sip.TLS, Addr: socket("[2001:db8::1]:5061")}},
			TLS:       TLS{folder + "/tls/edge.crt", "/keys/edge.key", folder + "/ca.crt"},
			Advertise: map[netip.Addr]netip.Addr{ip("192.0.2.1"): ip("203.0.113.1")},
			Proxy:     "sip:proxy.poc.example;lr",
			Media:     Media{[]netip.Addr{ip("192.0.2.1"), ip("2001:db8::1")}, PortRange{4000, 4999}, LatchPrefix{24, 64}, ToSDP},
			Trusted:   []netip.Prefix{netip.MustParsePrefix("192.0.2.128/25"), netip.MustParsePrefix("2001:db8::7/128")},
		},
		Core: Core{
			Side{
				SIP:   []sip.Endpoint{{Transport: sip.TCP, Addr: socket("198.51.100.1:0")}},
				Media: Media{[]netip.Addr{ip("198.51.100.2")}, PortRange{4000, 4003}, LatchPrefix{32, 128}, ToSDPUnlessNAT},
			},
			[]Controller{{"*.poc.example", "sip:198.51.100.9;transport=tcp", 2, 3}, {"*", "sips:cf.poc.example", 0, 1}},
			false,
		},
		Factory:  "sip:ptt@Talk.Example:5060",
		Users:    Users{folder + "/users", "talk.example", []sip.Algorithm{sip.MD5}, AnswerManual, true, []sip.URI{"sip:chief@poc.example", "tel:+1-555-0100"}},
		Timers:   Timers{time.Millisecond, 2 * time.Millisecond, 3, 4 * time.Second, 5 * time.Second, 6 * time.Second, 7 * time.Second, 90 * time.Second, 0},
		Limits:   Limits{2, 3, 4, 5, 6, 7, 8, 9, 10, 11, 12},
		DSCP:     DSCP{0, 40, 63},
		Fastpath: Fastpath{ModeOff, "/bpf", 100},
		Admin:    Admin{socket("[::1]:80"), true, "/token"},
		HEP:      HEP{socket("192.0.2.9:9060"), 7, "/hep"},
		Charging: Charging{"/calls.jsonl"},
		State:    State{Dir: filepath.Dir(folder) + "/state"},
		Log:      Log{slog.LevelDebug, LogJSON},
	}
	got, err := Load(path)
	if diff := cmp.Diff(want, got, byValue); err != nil || diff != "" {
		t.Error(err, diff)
	}
}

func TestAFileTrustsNobodyUnlessWritten(t *testing.T) {
	t.Chdir(t.TempDir())
	for _, text := range []string{"", "# nothing\n", "---\n", "access:\ncore:\n  trusted:\n"} {
		got := mustLoad(t, text)
		want := Default()
		want.Access.Trusted, want.Core.Trusted = nil, nil
		if diff := cmp.Diff(want, got, byValue); diff != "" {
			t.Errorf("%q: %s", text, diff)
		}
	}
	if diff := cmp.Diff(Default(), mustLoad(t, "access: {trusted: 127.0.0.0/8}\ncore: {trusted: 127.0.0.0/8}"), byValue); diff != "" {
		t.Error(diff)
	}
}

func TestUntidyFilesReadAsTidyOnes(t *testing.T) {
	t.Chdir(t.TempDir())
	for _, c := range []struct{ untidy, tidy string }{
		{"\ufefflog:\r\n  level: WARN \r\n", "log: {level: warn}"},
		{"\xff\xfel\x00o\x00g\x00:\x00 \x00{\x00}\x00", ""},
		{"# caf\xe9\n---\nlog:\n\u00a0\u00a0level: warn\n---\n", "log: {level: warn}"},
		{"access: {media: {ports: 4000 - 4999}}", "access: {media: {ports: 4000-4999}}"},
		{"access: {media: {ports: 4000–4999}}", "access: {media: {ports: 4000-4999}}"},
		{"access: {sip: UDP://localhost}", "access: {sip: [udp://127.0.0.1:5060]}"},
		{"access: {sip: 'udp://:5080'}", "access: {sip: [udp://0.0.0.0:5080]}"},
		{"access:\n  trusted: 192.0.2.1, 10.0.0.0 / 8, 192.0.2.1", "access: {trusted: [192.0.2.1/32, 10.0.0.0/8]}"},
		{"access: {trusted: &ours [10.0.0.0/8]}\ncore: {trusted: *ours}", "access: {trusted: 10.0.0.0/8}\ncore: {trusted: 10.0.0.0/8}"},
		{"core: {controllers: {uri: <SIP:cf.example>}}", `core: {controllers: [{domain: "*", uri: "sip:cf.example"}]}`},
		{"timers: {t15: 500 ms, attempts: '010', keepalive: off}", "timers: {t15: 0.5s, attempts: 10, keepalive: 0s}"},
		{"users: {digest: sha256, simultaneous: Yes}", "users: {digest: [SHA-256], simultaneous: true}"},
	} {
		if diff := cmp.Diff(mustLoad(t, c.tidy), mustLoad(t, c.untidy), byValue); diff != "" {
			t.Errorf("%q: %s", c.untidy, diff)
		}
	}
}

// Each case of testdata/mistakes.txt is a file, then the error with "! " before each line.
func TestMistakesAreNamed(t *testing.T) {
	cases, err := os.ReadFile("testdata/mistakes.txt")
	if err != nil {
		t.Fatal(err)
	}
	t.Chdir(t.TempDir())
	for c := range strings.SplitSeq(strings.TrimSpace(string(cases)), "\n\n") {
		text, want, _ := strings.Cut(c, "\n! ")
		want = strings.ReplaceAll(want, "\n! ", "\n")
		if _, err := load(t, text); fmt.Sprint(err) != want {
			t.Errorf("%s\ngot:\n%v\nwant:\n%s", text, err, want)
		}
	}
	if _, err := load(t, "users: {realm: caf\xe9}"); !strings.Contains(fmt.Sprint(err), "f:1: users.realm: has a character in a legacy code page") {
		t.Errorf("Latin-1 value: got %v", err)
	}
}

func TestExpandReplacesWildcardsByFamily(t *testing.T) {
	t.Chdir(t.TempDir())
	c := mustLoad(t, `access: {sip: ["udp://0.0.0.0:5080", "tcp://[::]:5080"]}`)
	host := []netip.Addr{netip.MustParseAddr("192.0.2.1"), netip.MustParseAddr("2001:db8::1"), netip.MustParseAddr("127.0.0.1")}
	expanded, err := c.Expand(host)
	got := fmt.Sprint(expanded.Access.SIP, expanded.Access.Media.Addresses, expanded.Core.SIP, err)
	const want = "[udp://192.0.2.1:5080 udp://127.0.0.1:5080 tcp://[2001:db8::1]:5080] [192.0.2.1 127.0.0.1 2001:db8::1] [udp://127.0.0.1:5062] <nil>"
	if got != want {
		t.Errorf("got  %s\nwant %s", got, want)
	}
	if _, err := mustLoad(t, `access: {sip: "udp://[::]"}`).Expand(host[:1]); err == nil {
		t.Error("an IPv6 wildcard passed on a host without IPv6")
	}
}

func TestSampleLoadsAndShowsTheDefaults(t *testing.T) {
	got, err := Load("../../deploy/pocedge.yaml")
	if err != nil {
		t.Fatal(err)
	}
	if diff := cmp.Diff(Default(), got, byValue, cmpopts.IgnoreFields(Config{}, "Fastpath.Pin", "Charging", "Access", "Core", "Users.File", "State")); diff != "" {
		t.Error(diff)
	}
}

func TestReferenceNamesEveryKeyAndNoOther(t *testing.T) {
	page, err := os.ReadFile("../../docs/configuration.md")
	if err != nil {
		t.Fatal(err)
	}
	var documented []string
	for _, row := range regexp.MustCompile("(?m)^\\| `([\\w.]+)` \\|").FindAllStringSubmatch(string(page), -1) {
		for _, side := range []string{"access", "core"} {
			documented = appendNew(documented, strings.Replace(row[1], "SIDE", side, 1))
		}
	}
	all := paths("", new(Config).keys(""))
	leaves := slices.DeleteFunc(slices.Clone(all), func(path string) bool {
		return slices.ContainsFunc(all, func(other string) bool { return strings.HasPrefix(other, path+".") })
	})
	if diff := cmp.Diff(leaves, documented, cmpopts.SortSlices(strings.Compare)); diff != "" {
		t.Error(diff)
	}
}
