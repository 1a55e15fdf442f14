package controller

import (
	"net/netip"
	"os"
	"os/exec"
	"path/filepath"
	"strings"
	"syscall"
	"testing"
	"time"

	"github.com/google/go-cmp/cmp"
	"github.com/google/go-cmp/cmp/cmpopts"

	"github.com/pocedge/pocedge/internal/lab/controller/floor"
	"github.com/pocedge/pocedge/internal/testkit/testenv"
	"github.com/pocedge/pocedge/sip"
	"github.com/pocedge/pocedge/tbcp"
)

func loadText(t *testing.T, text string, flags map[string]string) (Config, error) {
	path := filepath.Join(t.TempDir(), "f")
	must(t, os.WriteFile(path, []byte(text), 0o600))
	return Load(path, flags)
}

func sameConfig(t *testing.T, got, want Config) {
	t.Helper()
	if diff := cmp.Diff(want, got, cmpopts.IgnoreFields(Config{}, "Log", "clock"), cmpopts.EquateComparable(netip.AddrPort{}, netip.Prefix{})); diff != "" {
		t.Errorf("(-want +got):\n%s", diff)
	}
}

func TestEveryKeyReachesItsField(t *testing.T) {
	const s = time.Second
	got, err := Load("testdata/groups.yaml", nil)
	must(t, err)
	at := netip.MustParseAddrPort("127.0.0.1:5070")
	sameConfig(t, got, Config{
		SIP:  []sip.Endpoint{{Transport: sip.UDP, Addr: at}, {Transport: sip.TCP, Addr: at}},
		Edge: "sip:127.0.0.1:5062", Trusted: []netip.Prefix{netip.MustParsePrefix("127.0.0.0/8")},
		FirstPort: 40000, LastPort: 40999, Priority: tbcp.PriorityHigh, Ring: 11 * s,
		Floor: floor.Settings{T1: s, T2: 2 * s, T3: 3 * s, T7: 7 * s, T8: 8 * s, T9: 9 * s, Pause: 10 * s, IdleRepeats: 12, RevokeRepeats: 13, Buffer: 100},
		Groups: []Group{
			{URI: uri("fleet"), Name: "Équipe 1", Type: tbcp.SessionPrearranged, Members: []Member{
				{URI: uri("dan"), Name: "Dispatch", Priority: tbcp.PriorityPreemptive, Distinguished: true},
				{URI: uri("ann"), Priority: tbcp.PriorityHigh},
				{URI: "tel:+15550100"},
			}},
			{URI: uri("lobby"), Type: tbcp.SessionChat},
		},
	})
}

func TestFlagsOverrideTheFileAndTheRestIsDefault(t *testing.T) {
	got, err := loadText(t, "\ufefftimers: {t2: 1m, t9: 1m}\r\ngroups: {uri: <sip:g@poc.example>, type: Pre-arranged, members: 'sip:ann@poc.example, sip:bob@poc.example'}\r\n",
		map[string]string{"t2": "5s", "sip": "sip:127.0.0.2:5071;transport=tcp", "edge": "udp://127.0.0.1:5062"})
	must(t, err)
	want := Defaults()
	want.Floor.T2, want.Floor.T9, want.Edge = 5*time.Second, time.Minute, "sip:127.0.0.1:5062;transport=udp"
	want.SIP = []sip.Endpoint{{Transport: sip.TCP, Addr: netip.MustParseAddrPort("127.0.0.2:5071")}}
	want.Groups = []Group{{URI: uri("g"), Type: tbcp.SessionPrearranged, Members: []Member{normal("ann"), normal("bob")}}}
	sameConfig(t, got, want)
}

func TestMistakesAreNamed(t *testing.T) {
	const chat = "groups:\n- uri: sip:g@h\n  type: chat\n"
	for text, want := range map[string]string{
		"timers: {t1: 4}":         `f:1: timers.t1: "4" has no unit`,
		"\ngroup: []":             "f:2: group: unknown key; did you mean groups?",
		"sip: udp://0.0.0.0:5070": "is a wildcard",
		"sip: tls://127.0.0.1":    "f:1: sip: expected udp:// or tcp://",
		"priority: top":           "f:1: priority: expected listen-only, normal, high or pre-emptive",
		"groups: [{name: x}]":     "f:1: groups[0]: the key uri is missing",

		"groups: [{uri: 'sip:g@h'}]":                "f:1: groups[0]: a pre-arranged group needs two members",
		chat + "- {uri: 'sip:g@H', type: chat}":     "f:4: groups[1]: has the same uri as groups[0]",
		chat + "  members: [ann]":                   "f:4: groups[0].members[0].uri: expected a sip: or tel: URI",
		chat + "  members: sip:a@h, sip:a@h:5060\n": "f:4: groups[0].members[1]: has the same uri",

		chat + "  members:\n  - {uri: 'sip:a@h', distinguished: yes}\n  - {uri: 'sip:b@h', distinguished: yes}": "f:6: groups[0].members[1]: only one",
	} {
		if _, err := loadText(t, text, nil); err == nil || !strings.Contains(err.Error(), want) || strings.Contains(err.Error(), "\n") {
			t.Errorf("%q gave %v, want only %q", text, err, want)
		}
	}
	if _, err := Load("", map[string]string{"t1": "soon"}); err == nil || !strings.HasPrefix(err.Error(), "--t1: expected a time") {
		t.Errorf("a bad flag gave %v", err)
	}
}

// The caller's scenario ends only with the server's BYE, which here comes from T1 and then T4.
func TestTheCommandServesSIPpOverTCP(t *testing.T) {
	t.Parallel()
	testenv.NeedProgram(t, "sipp")
	l := sippLab{&lab{t: t}, testenv.NewHost(t)}
	server := l.host.Run(exec.Command(testenv.Binary(t), "controller", "-v", "--sip", "tcp://127.0.0.1:5070", "--sip", "udp://127.0.0.1:5070",
		"--edge", "sip:127.0.0.1:6000", "--t1", "500ms", "--t4", "500ms"))
	server.Await("listening")
	callee, bob := l.play("callee.xml", 6000)
	callee.AwaitPort(6000)
	caller, _ := l.play("caller.xml", 7000, "-t", "t1", "127.0.0.1:5070")
	bob.gets(tbcp.TypeTaken, tbcp.TypeIdle)
	must(t, caller.Wait())
	must(t, callee.Wait())
	server.Await("Granted{StopTalking:30")
	server.Await("call ended")
	server.Signal(syscall.SIGTERM)
	must(t, server.Wait())
}
