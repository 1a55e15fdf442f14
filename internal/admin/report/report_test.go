package report

import (
	"bytes"
	"errors"
	"net/netip"
	"os"
	"path/filepath"
	"strings"
	"testing"
	"time"

	"github.com/google/go-cmp/cmp"

	"github.com/pocedge/pocedge/internal/admin/api"
	"github.com/pocedge/pocedge/internal/observe/capture"
	"github.com/pocedge/pocedge/internal/testkit/testenv"
)

func TestLadder(t *testing.T) {
	var out strings.Builder
	l := Ladder{Out: &out}
	for _, e := range []api.Event{
		{Kind: api.SIP, From: api.Access, To: api.Edge, Label: "REFER"},
		{Kind: api.Floor, From: api.Core, To: api.Access, Label: "Taken by " + strings.Repeat("B", 60)},
		{Kind: api.Media, From: api.Core, To: api.Edge, Label: "RTP"},
		{Kind: api.Burst, From: api.Edge, To: api.Core, Label: "RTP begins"},
		{Kind: api.Note, From: api.Edge, To: api.Edge, Label: "ended"},
	} {
		e.Time = time.Date(2026, 3, 2, 8, 0, 0, 0, time.Local)
		if err := l.Add(e); err != nil {
			t.Fatal(err)
		}
	}
	want := `
time         access                                   edge                                    core
08:00:00.000 ├╌╌ REFER ╌╌╌╌╌╌╌╌╌╌╌╌╌╌╌╌╌╌╌╌╌╌╌╌╌╌╌╌╌╌╌►│                                         │
08:00:00.000 │◄─ Taken by BBBBBBBBBBBBBBBBBBBBBBBBB… ──┼─────────────────────────────────────────┤
08:00:00.000 │                                         ╞══ RTP begins ══════════════════════════►│
08:00:00.000 · ended
`
	if diff := cmp.Diff(want, "\n"+out.String()); diff != "" {
		t.Error(diff)
	}
}

func TestNamesFromTheNetworkStayText(t *testing.T) {
	write := func(name string) string {
		var out strings.Builder
		call := api.Call{ID: name, User: name, Peer: name, Group: name, Identity: name, Recipients: []string{name}, Talker: &api.Talker{Name: name}}
		events := []api.Event{{Kind: api.Note, Label: name}, {Kind: api.SIP, From: api.Core, Label: name, Data: []byte(strings.ReplaceAll(name, "\n", ""))}}
		if err := errors.Join(
			Calls(&out, []api.Call{call}), Sessions(&out, []api.Session{{User: name}}), Status(&out, api.Status{Reason: name}),
			(&Ladder{Out: &out, Full: true}).Call(api.Ladder{Call: call, Events: events}),
		); err != nil {
			t.Fatal(err)
		}
		return out.String()
	}
	got := write("a\x1b[2J\r\n\t\u009b\u202e\xffz")
	if strings.ContainsAny(got, "\x1b\r\t\u009b\u202e") || strings.Count(got, "\n") != strings.Count(write("plain"), "\n") {
		t.Errorf("%q", got)
	}
}

func TestTsharkReadsStreamsCutPacketsAndIPv6(t *testing.T) {
	var file bytes.Buffer
	stream, err := capture.NewStream(&file)
	a, b := netip.MustParseAddrPort("[2001:db8::1]:40000"), netip.MustParseAddrPort("[2001:db8::2]:5061")
	for _, e := range []api.Event{
		{Kind: api.SIP, Transport: "tls", Data: []byte("BYE sip:a@b SIP/2.0\r\nCSeq: 1 BYE\r\n\r\n")},
		{Kind: api.Burst},
		{Kind: api.Media, Transport: "udp", Kernel: true, Data: make([]byte, 1472), Length: 3000},
		{Kind: api.Media, Transport: "udp"},
	} {
		e.Time, e.Source, e.Destination, e.From, e.To = time.Unix(1, 0), a, b, api.Access, api.Edge
		err = errors.Join(err, Capture(stream, e))
	}
	path := filepath.Join(t.TempDir(), "trace.pcapng")
	if err := errors.Join(err, os.WriteFile(path, file.Bytes(), 0o600)); err != nil {
		t.Fatal(err)
	}
	got := testenv.Tshark(t, path, "-T", "fields", "-e", "frame.comment", "-e", "udp.length", "-e", "frame.cap_len", "-e", "sip.Method")
	if want := "access to edge, tls\t44\t84\tBYE\naccess to edge, udp, kernel\t3008\t1520\t\naccess to edge, udp\t8\t48\t\n"; got != want {
		t.Errorf("got %q, want %q", got, want)
	}
}
