package survival

import (
	"fmt"
	"os"
	"path/filepath"
	"regexp"
	"strings"
	"syscall"
	"testing"
	"time"

	"github.com/pocedge/pocedge/sip"
)

const secret = "S3CRET"

// secretPlaces are changes that put a secret into an INVITE, in good form and bad.
var secretPlaces = [][2]string{
	{"a=rtcp-mux", "a=crypto:1 AES_CM_128_HMAC_SHA1_80 inline:S3CRET"},
	{"RTP/AVP 8", "RTP/SAVP 8\r\na=crypto:1 AES_CM_128_HMAC_SHA1_80 inline:S3CRET|2^20"},
	{"RTP/AVP 8", "RTP/SAVP x\r\na=crypto:inline:S3CRET"},
	{"RTP/AVP 8", "RTP/SAVP 8 a=crypto:1 AES_CM_128_HMAC_SHA1_80 inline:S3CRET"}, // line ends that went missing
	{"c=IN IP4 192.0.2.2", "c=IN IP4 192.0.2.2 k=clear:S3CRET"},
	{"c=IN IP4 192.0.2.2", "c=IN IP4 192.0.2.2k=clear:S3CRET"},
	{"v=0", "a=crypto:1 AES_CM_128_HMAC_SHA1_80 inline:S3CRET\r\nv=7"},
	{"a=rtcp-mux", "crypto 1 inline:S3CRET"},
	{"a=rtcp-mux", "S3CRET"}, // a key that was folded
	{"a=rtcp-mux", "a=rtcp:x a=ice-pwd:S3CRET"},
	{"a=rtcp-mux", "a=rtpmap:8 a=crypto:1 inline:S3CRET"},
	{"a=rtcp-mux", "k=base64:S3CRET\r\nm=video"},
	{"From: <sip:ann@", "From: <sip:ann:S3CRET@"},
	{"From: <sip:ann@poc.example>", "From: <sip:ann:S3CRET@poc.example:x>"},
	{"From: <sip:ann@poc.example>", "From: <https://ann:S3CRET@poc.example>"},
	{"sip:target@", "sip:target:S3CRET@"},
	{"Contact: <sip:peer@", "Contact: <<sip:peer:S3CRET@"},
	{"Contact:", "P-Asserted-Identity: <sip:ann:S3CRET@[>\r\nContact:"},
	{"Contact:", "P-Asserted-Identity: <sip:ann:S3CRET@poc.example>\r\nContact:"},
	{"Contact:", "Authorization: Basic S3CRET\r\nContact:"},
	{"Contact:", "Authorization Digest response=S3CRET\r\nContact:"},
	{"Contact:", `Authorization: Digest realm="poc.example", response="S3CRET` + "\r\nContact:"},
	{"application/sdp", "multipart/mixed;boundary=b\r\n\r\n--b\r\na=crypto inline S3CRET"},
}

func TestTheLogHoldsNoCredentialsOrKeys(t *testing.T) {
	t.Parallel()
	l := newLab(t, settings{"users.file": filepath.Join(t.TempDir(), "users"), "log.level": "debug", "log.format": "json"})
	l.setAnnsPassword(secret)
	users, err := os.ReadFile(l.settings["users.file"])
	must(l, err)
	l.launch()
	l.edge.Await(`"ready"`)

	phone, hashes := l.stranger(), string(users)
	for _, attempt := range [][2]string{{"ann", secret}, {"ann", secret + "?"}, {"eve", secret}} {
		_, credentials := l.login(phone, attempt[0], attempt[1])
		hashes += credentials
	}
	s := l.subscriber()
	l.servers.route("sip:target@poc.example", s.server)
	for _, from := range []*userAgent{l.handsets, phone.userAgent} {
		for _, to := range []sip.URI{factory, "sip:target@poc.example"} {
			for _, place := range secretPlaces {
				text := from.compose(sip.Invite, to, tagged(sip.Address{URI: "sip:ann@poc.example"}), sip.Address{URI: to}, transaction{sip.NewToken(), 1}, s.handset.description())
				text = regexp.MustCompile(`Content-Length: \d+\r\n`).ReplaceAllString(text, "")
				from.send(strings.ReplaceAll(text, place[0], place[1]))
			}
		}
	}
	must(l, l.standingCall().hangUp())
	must(l, os.WriteFile(l.settings["users.file"], append([]byte("ann "+secret+"\nann:poc.example:"+secret+"\n"), users...), 0o600))
	l.reload("not reloaded")
	l.stop(syscall.SIGTERM)

	log := strings.ToUpper(l.edge.Output())
	if refusals := strings.Count(log, "REQUEST REFUSED"); refusals < 10 {
		t.Errorf("only %d refusals were logged", refusals)
	}
	for _, forbidden := range append(regexp.MustCompile(`[0-9a-f]{32,}`).FindAllString(hashes, -1), secret) {
		for line := range strings.Lines(log) {
			if strings.Contains(line, strings.ToUpper(forbidden)) {
				t.Errorf("the log holds %s: %s", forbidden, line)
			}
		}
	}
}

func TestAFloodCannotFillTheLog(t *testing.T) {
	t.Parallel()
	const requests, burst, linesPerSecond = 2000, 100, 10
	l := newLab(t, settings{"limits.requests_per_second": fmt.Sprint(requests)}).start()
	d, began := l.stranger().dialog(sip.NewToken(), sip.Address{URI: newUser()}, sip.Address{URI: factory}), time.Now()
	for i := 0; i < requests || !strings.Contains(l.edge.Output(), "suppressed="); i++ {
		_, err := d.request(sip.Options, "")
		if must(l, err); i > 100*requests {
			t.Fatal("the log never says that lines were suppressed")
		}
	}
	if lines, most := strings.Count(l.edge.Output(), "request refused"), burst+int(linesPerSecond*time.Since(began).Seconds()); lines > most {
		t.Errorf("%d lines were logged, want at most %d", lines, most)
	}
}
