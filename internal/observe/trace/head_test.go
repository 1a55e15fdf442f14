package trace

import (
	"bytes"
	"fmt"
	"testing"
)

const invite = "INVITE sip:bob@poc.example SIP/2.0\r\nVia: SIP/2.0/UDP 192.0.2.1\r\nCall-ID: abc@host\r\nCSeq: 12 INVITE\r\n\r\n"

func TestPeek(t *testing.T) {
	for message, want := range map[string]string{
		invite: "INVITE 12 abc@host",
		"\r\nSIP/2.0 486 Anything\ncseq  :  7\tBYE\nI:x\n\n":                       "486 Busy Here (BYE) 7 x",
		"BYE sip:a SIP/2.0\r\nCall-ID:\r\n folded\r\nCSeq: 1\r\n\tBYE\r\n\r\n":     "BYE 1 folded",
		"BYE sip:a SIP/2.0\r\nSubject: a\r\n i: no\r\nCSeq: 1 BYE\r\n\r\n i: body": "BYE 1 ",
		"X sip:a SIP/2.0\r\nCSeq: 1 \x1b[2J\r\n\r\n":                               "other method 1 ",
		"\x00\x01": "not SIP 0 ",
	} {
		if h := Peek([]byte(message)); fmt.Sprintf("%s %d %s", h.label(), h.CSeq, h.CallID) != want {
			t.Errorf("%q: got %s %d %q, want %s", message, h.label(), h.CSeq, h.CallID, want)
		}
	}
}

func TestMask(t *testing.T) {
	for _, line := range []string{ // ~ stands for each byte of a secret
		`Authorization: Digest username="ann", nonce="n", response="~~~~", cnonce="c"`,
		"proxy-authorization : Digest username=ann,\r\n RESPONSE = ~~~~,nc=1",
		"Authorization: Bearer ~~~~",
		"Authorization:\r\n\tbasic ~~~~",
		`Authentication-Info: rspauth="~~~~"`,
		`WWW-Authenticate: Digest realm="r", ck="~~~~", ik="~~~~"`,
		"a=crypto:1 AES_CM_128_HMAC_SHA1_80 inline:~~~~|2^20|1:4;inline:~~~~",
		"a=key-mgmt:mikey ~~~~", "a=ice-pwd:~~~~", "k=clear:~~~~",
		"Contact: <sip:ann:~~~~@192.0.2.1:5060>",
		"To: a@b,SIPS:ann;x=1:~~~~@h",
		"Route: <sip:192.0.2.1:5060;lr>, <sip:ann@poc.example>",
	} {
		message := []byte(invite + line + "\r\n")
		secret := bytes.ReplaceAll(message, []byte("~~~~"), []byte("s3+/"))
		if got, want := Mask(secret), bytes.ReplaceAll(message, []byte("~"), []byte("x")); !bytes.Equal(got, want) {
			t.Errorf("got %q, want %q", got[len(invite):], want[len(invite):])
		}
	}
}

func FuzzPeekAndMask(f *testing.F) {
	f.Add([]byte(invite + "a=crypto:1 X inline:key\r\n"))
	f.Fuzz(func(t *testing.T, message []byte) {
		if !bytes.Contains(message, Peek(message).CallID) || len(Mask(message)) != len(message) {
			t.Error("a Call-ID was made up, or masking changed the length")
		}
	})
}

func BenchmarkMask(b *testing.B) {
	message := append([]byte(invite), bytes.Repeat([]byte("Contact: <sip:ann@192.0.2.1:5060>;+g.poc.talkburst\r\n"), 16)...)
	for b.Loop() {
		Mask(message)
	}
}
