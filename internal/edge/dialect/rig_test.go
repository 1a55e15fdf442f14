package dialect

import (
	"cmp"
	"fmt"
	"strings"
	"testing"

	"github.com/pocedge/pocedge/sip"
)

const (
	audio     = "v=0\nc=IN IP4 192.0.2.1\nm=audio 4000 RTP/AVP 8\n"
	withFloor = audio + "m=application 4002 udp TBCP\n"
	sdp       = "Content-Type: application/sdp"
	lists     = "Content-Type: application/resource-lists+xml"
)

// home is the domain "poc", whose edge is at 192.0.2.9 and in which only the boss may override.
type home struct{}

func (home) Factory() sip.URI                { return "sip:factory@poc" }
func (h home) IsFactory(r *sip.Request) bool { return r.URI == h.Factory() }
func (home) MayOverride(caller sip.URI) bool { return caller == "sip:boss@poc" }
func (home) InDomain(uri sip.URI, _ *sip.Request) sip.URI {
	return sip.URI(strings.Replace(string(uri), "192.0.2.9", "poc", 1))
}

var poc = OMA(home{})

// parse reads a message whose headers are joined by " | ". It is from Ann unless they begin with a From.
func parse(t *testing.T, start, headers, body string) (*sip.Request, *sip.Response) {
	t.Helper()
	if !strings.HasPrefix(headers, "From:") {
		headers = strings.TrimSuffix("From: <sip:ann@poc>;tag=1 | "+headers, " | ")
	}
	r, res, err := sip.Parse(fmt.Appendf(nil,
		"%s\r\nVia: SIP/2.0/UDP 192.0.2.1;branch=z9hG4bK1\r\nTo: Callee <sip:to@poc>\r\nCall-ID: 1\r\nCSeq: 1 INVITE\r\n%s\r\nContent-Length: %d\r\n\r\n%s",
		start, strings.ReplaceAll(headers, " | ", "\r\n"), len(body), body))
	if err != nil {
		t.Fatal(err)
	}
	return r, res
}

func request(t *testing.T, uri, headers, body string) *sip.Request {
	t.Helper()
	r, _ := parse(t, "INVITE "+cmp.Or(uri, "sip:to@poc")+" SIP/2.0", headers, body)
	return r
}

func response(t *testing.T, status, headers string) *sip.Response {
	t.Helper()
	_, res := parse(t, "SIP/2.0 "+status, headers, "")
	return res
}

func list(uris ...string) string {
	return `<resource-lists><list><entry uri="` + strings.Join(uris, `"/><entry uri="`) + `"/></list></resource-lists>`
}

// multipart joins parts, each its headers, an empty line and its content, under the boundary b.
func multipart(parts ...string) string {
	return "--b\r\n" + strings.Join(parts, "\r\n--b\r\n") + "\r\n--b--"
}

const mixed = "Content-Type: multipart/mixed;boundary=b"

func shown(headers sip.Headers) string {
	var lines []string
	for _, h := range headers {
		lines = append(lines, string(h.Name)+": "+h.Value)
	}
	return strings.Join(lines, " | ")
}

// expect compares the status of a refusal with want, or else the values, of which empty ones are shown as "-".
func expect(t *testing.T, input any, want string, err error, values ...any) {
	t.Helper()
	var words []string
	for _, value := range values {
		if value == (sip.Address{}) {
			value = ""
		}
		words = append(words, cmp.Or(fmt.Sprint(value), "-"))
	}
	got := strings.Join(words, " ")
	if err != nil {
		got = fmt.Sprint(int(sip.AsRefusal(err).Status))
	}
	if got != want {
		t.Errorf("%v:\n got %s\nwant %s", input, got, want)
	}
}
