package sip

import (
	"errors"
	"fmt"
	"net/netip"
	"strings"
	"testing"

	"github.com/google/go-cmp/cmp"
)

func equal[T any](t *testing.T, what any, got, want T) {
	t.Helper()
	if diff := cmp.Diff(want, got); diff != "" {
		t.Errorf("%v (-want +got):\n%s", what, diff)
	}
}

// refused checks how the text of a refusal begins. With no text, it wants no error.
func refused(t *testing.T, what any, err error, want string) {
	t.Helper()
	if (err == nil) != (want == "") || err != nil && !strings.HasPrefix(AsRefusal(err).Error(), want) {
		t.Errorf("%.80v: got %v; want %q", what, err, want)
	}
}

var handset = netip.MustParseAddrPort("192.0.2.7:5070")

// arrived is an INVITE that came from the handset's address over UDP.
func arrived(t *testing.T, vias string, headers ...string) *Request {
	t.Helper()
	r := mustParse(t, "INVITE sip:bob@h SIP/2.0\nv: SIP/2.0/UDP "+strings.ReplaceAll(vias, ",", ",SIP/2.0/UDP ")+
		"\nf: <sip:ann@h>;tag=a\nt: <sip:bob@h>\ni: 1\nCSeq: 5 INVITE\n"+strings.Join(headers, "\n"))
	r.Flow = Flow{Transport: UDP, Remote: handset}
	return r
}

func TestWhereARequestCameFrom(t *testing.T) {
	for _, c := range []struct {
		vias, contact, origin string
		behindNAT             bool
	}{
		{"192.0.2.7", "m: <sip:a@192.0.2.7>", "192.0.2.7", false},
		{"192.0.2.7", "", "192.0.2.7", false},
		{"192.0.2.7", "m: <sip:a@10.0.0.2>", "192.0.2.7", true},
		{"10.0.0.2", "m: <sip:a@192.0.2.7>", "192.0.2.7", true},
		{"proxy.example,10.0.0.2;received=192.0.2.9", "m: <sip:a@10.0.0.2>", "192.0.2.9", false},
		{"192.0.2.7,phone.example", "", "invalid IP", false},
	} {
		r := arrived(t, c.vias, c.contact)
		equal(t, c, r.Origin().String(), c.origin)
		equal(t, c, r.BehindNAT(), c.behindNAT)
	}
}

func TestWhatHeadersSayOfTheSender(t *testing.T) {
	for header, want := range map[string]bool{"": false, "Privacy: none": false, "Privacy: id": true, "Privacy: critical;USER": true, "Privacy: header": true} {
		equal(t, header, arrived(t, "h", header).Private(), want)
	}
	for header, want := range map[string]URI{
		"": "sip:ann@h", "P-Asserted-Identity: <tel:+1>": "tel:+1", "P-Asserted-Identity: <tel:+1>, <sip:real@h>;x=y": "sip:real@h",
	} {
		equal(t, header, arrived(t, "h", header).Asserted(), Address{URI: want})
	}
	for header, want := range map[string]int{"": 70, "Max-Forwards: many": 70, "Max-Forwards: 0": 0, "Max-Forwards: 9": 9} {
		equal(t, header, arrived(t, "h", header).MaxForwards(), want)
	}
}

func TestAnUnknownRequiredExtensionIsNamed(t *testing.T) {
	r := arrived(t, "h", "Require: Timer, magic", "Require: more")
	equal(t, "headers", AsRefusal(r.CheckRequire("timer")).Headers, Headers{{"Unsupported", "magic, more"}})
	refused(t, "all known", r.CheckRequire("more", "magic", "timer"), "")
}

func TestOnlyARefusalTellsThePeerItsCause(t *testing.T) {
	wrapped := fmt.Errorf("while ringing: %w", Refuse(StatusBusy, "in a call").With("Retry-After", "5"))
	equal(t, "wrapped", AsRefusal(wrapped).response().Headers, Headers{{"Retry-After", "5"}, {"Warning", `399 pocedge "in a call"`}})
	equal(t, "no cause", (&Refusal{Status: StatusBusy}).response().Headers, nil)
	refused(t, "another error", errors.New("a secret"), "500 Server Internal Error: internal error")
}

func TestEndpointsAreRead(t *testing.T) {
	for text, want := range map[string]string{
		"UDP://192.0.2.1:5060": "udp://192.0.2.1:5060", "tcp://[::1]:1": "tcp://[::1]:1", "tls://192.0.2.1:5061": "tls://192.0.2.1:5061",
		"sctp://192.0.2.1:5060": "", "udp://edge.example:5060": "",
	} {
		if got, err := ParseEndpoint(text); (err != nil) != (want == "") || err == nil && got.String() != want {
			t.Errorf("%q: %v, %v", text, got, err)
		}
	}
}

func TestASourceIsAnIPv4AddressOrAnIPv6Subnet(t *testing.T) {
	for addr, want := range map[string]string{"192.0.2.1": "192.0.2.1", "2001:db8:0:1:2:3:4:5": "2001:db8:0:1::"} {
		equal(t, addr, Source(netip.MustParseAddr(addr)).String(), want)
	}
}

func TestAViaIsStampedWithWhatItGotWrongOrAskedFor(t *testing.T) {
	for sent, want := range map[string]string{
		"192.0.2.7": "192.0.2.7", "10.0.0.2": "10.0.0.2;received=192.0.2.7", "192.0.2.7;rport": "192.0.2.7;rport=5070;received=192.0.2.7",
	} {
		equal(t, sent, arrived(t, sent).vias[0].stamped(handset).String(), "SIP/2.0/UDP "+want)
	}
	stream := Flow{Transport: TCP, Remote: handset}
	equal(t, "over a stream", arrived(t, "192.0.2.7:9").vias[0].replyFlow(stream) == stream, true)
}
