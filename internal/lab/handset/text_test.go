package handset

import (
	"fmt"
	"testing"

	"github.com/pocedge/pocedge/tbcp"
)

func TestNamesFromTheNetworkCannotWorkTheTerminal(t *testing.T) {
	e := Event{Kind: Taken, Talker: tbcp.Taken{Name: "Zoë 李\x1b[2J\r\n\u009b\u202e\xff"}}
	if got, want := e.String(), "Zoë 李�[2J����� has the floor"; got != want {
		t.Errorf("got %q, want %q", got, want)
	}
}

func TestParseTarget(t *testing.T) {
	for text, want := range map[string]string{
		"bob":                          "[sip:bob@poc.example]",
		" bob , carol@other.example,":  "[sip:bob@poc.example sip:carol@other.example]",
		"<sip:bob@b.example>":          "[sip:bob@b.example]",
		"tel:+15550100":                "[tel:+15550100]",
		"+15550100":                    "[sip:+15550100@poc.example]",
		"zoë":                          "[sip:zo%C3%AB@poc.example]",
		"lobby;session=chat":           "[sip:lobby@poc.example;session=chat]",
		"bob@[2001:db8::1]:5070":       "[sip:bob@[2001:db8::1]:5070]",
		"":                             "[]",
		"@poc.example":                 "[]",
		"sip:bob@b.example>\r\nVia: x": "[]",
	} {
		target, err := ParseTarget(text, "poc.example")
		if got := fmt.Sprint(target); got != want || (err != nil) != (want == "[]") {
			t.Errorf("%q: got %s, %v; want %s", text, got, err, want)
		}
	}
}

func TestParseEdge(t *testing.T) {
	for text, want := range map[string]string{
		"192.0.2.1": "udp://192.0.2.1:5060", "TLS://edge.example/": "tls://edge.example:5061",
		"tcp://[::1]:5080": "tcp://[::1]:5080", "edge.example:5080": "udp://edge.example:5080",
		"": "", "http://edge.example": "", "sip:edge.example": "", "::1": "", "udp://ann@edge.example": "",
	} {
		if edge, err := ParseEdge(text); (err != nil) != (want == "") || err == nil && edge.String() != want {
			t.Errorf("%q: got %s, %v; want %q", text, edge, err, want)
		}
	}
}
