package sip

import (
	"bufio"
	"bytes"
	"net/netip"
	"strings"
	"testing"
	"testing/iotest"
)

func FuzzAddress(f *testing.F) {
	f.Add(`"Ann \"A\"" <sips:a%6En;x=1:pw@[2001:db8::1]:5061;session=chat?method=BYE>;tag=1;+sip.instance="<urn:x>"`)
	f.Add("tel:+1-555;phone-context=Poc.Example")
	f.Fuzz(func(t *testing.T, text string) {
		a, err := parseAddress(text)
		if err != nil {
			return
		}
		_, _, _ = a.URI.Port(), a.URI.Param("method"), a.URI.At("h")
		if again, err := parseAddress(a.String()); err != nil || again.URI != a.URI {
			t.Errorf("%q was written as %q and read as %+v, %v", text, a, again, err)
		}
		aor := a.URI.AOR()
		if _, err := ParseURI(string(aor)); err != nil || aor.AOR() != aor {
			t.Errorf("%q has the address of record %q, and that has %q, %v", a.URI, aor, aor.AOR(), err)
		}
	})
}

func FuzzVia(f *testing.F) {
	f.Add("SIP / 2.0 / udp [2001:db8::1] : 5070 ; rport ; branch=z9hG4bK1;received=192.0.2.9;maddr=192.0.2.8")
	source := netip.MustParseAddrPort("192.0.2.1:4000")
	f.Fuzz(func(t *testing.T, text string) {
		v, err := parseVia(text)
		if err != nil {
			return
		}
		if reply := v.replyFlow(Flow{Transport: UDP, Remote: source}); reply.Remote.Addr() != source.Addr() {
			t.Errorf("%q sends the response to %s", text, reply.Remote)
		}
		if again, err := parseVia(v.stamped(source).String()); err != nil || again.sentBy != v.sentBy {
			t.Errorf("%q was stamped and read as %+v, %v", text, again, err)
		}
	})
}

func FuzzDigest(f *testing.F) {
	f.Add(`Digest username="ann", realm="poc", nonce="NONCE", uri="sip:poc", qop=auth, nc=00000001, cnonce="c", response="00", algorithm=SHA-256`)
	f.Fuzz(func(t *testing.T, value string) {
		d := newDigestTest(t)
		value = strings.TrimSpace(strings.ReplaceAll(value, "NONCE", d.nonce()))
		d.request.Headers = Headers{{"Authorization", value}}
		if user, err := d.auth.Verify(&d.request, d.now); err == nil {
			t.Errorf("%q logs in as %q without the password", value, user)
		}
		_, _ = Authorization(&d.request, NewResponse(StatusUnauthorized, Header{"WWW-Authenticate", value}), "ann", "secret")
	})
}

func FuzzFraming(f *testing.F) {
	f.Add([]byte(cleanRefer + "next"))
	f.Fuzz(func(t *testing.T, data []byte) {
		always := func(int) bool { return true }
		head, err := readHead(bufio.NewReaderSize(bytes.NewReader(data), 2048), always)
		trickled, _ := readHead(bufio.NewReaderSize(iotest.OneByteReader(bytes.NewReader(data)), 16), always)
		if !bytes.HasPrefix(data, head) || len(data) <= maxMessageSize && !bytes.Equal(head, trickled) {
			t.Errorf("%q has the head %q, or byte by byte %q", data, head, trickled)
		}
		if err == nil {
			_, _ = parseHead(head)
		}
	})
}
