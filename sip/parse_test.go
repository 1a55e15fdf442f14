package sip

import (
	"errors"
	"reflect"
	"slices"
	"strings"
	"testing"

	"github.com/google/go-cmp/cmp"
)

const cleanRefer = "REFER sip:s1@edge.example SIP/2.0\r\n" +
	"Via: SIP/2.0/UDP 192.0.2.7:5070;branch=z9hG4bK1;rport\r\n" +
	"Via: SIP/2.0/TCP [2001:db8::1];branch=z9hG4bK0\r\n" +
	"From: \"Ann Lee\" <sip:ann@poc.example>;tag=a\r\n" +
	"To: <sip:factory@poc.example>;tag=b\r\n" +
	"Call-ID: c@1\r\nCSeq: 9 REFER\r\n" +
	"Refer-To: <sip:bob@poc.example;method=BYE>\r\n" +
	"Content-Length: 2\r\n\r\nhi"

func mustParse(t *testing.T, text string) *Request {
	t.Helper()
	r, _, err := Parse([]byte(text))
	if r == nil {
		t.Fatalf("%v in:\n%s", err, text)
	}
	return r
}

type reading struct {
	Method             Method
	ID                 DialogID
	CSeq               uint32
	Name, Body, Action string
	From, Target       URI
	Branches, Hosts    []string
}

func read(r *Request) reading {
	target, _ := r.Headers.Address("Refer-To")
	got := reading{
		Method: r.Method, ID: r.DialogID(), CSeq: r.CSeq, Name: r.From.Name, Body: string(r.Body),
		Action: target.URI.Param("method"), From: r.From.URI.AOR(), Target: target.URI.AOR(),
	}
	for _, v := range r.vias {
		got.Branches, got.Hosts = append(got.Branches, v.branch()), append(got.Hosts, v.transport+" "+v.host)
	}
	return got
}

func TestUntidyMessagesReadLikeCleanOnes(t *testing.T) {
	want := reading{
		Refer, DialogID{"c@1", "b", "a"}, 9, "Ann Lee", "hi", "BYE", "sip:ann@poc.example", "sip:bob@poc.example",
		[]string{"z9hG4bK1", "z9hG4bK0"}, []string{"UDP 192.0.2.7", "TCP 2001:db8::1"},
	}
	for name, edits := range map[string][]string{
		"clean":               {},
		"compact names":       {"Via:", "v:", "From:", "f:", "Refer-To:", "R:", "To:", "t:", "Call-ID:", "i:", "Content-Length:", "l:"},
		"letter case":         {"REFER", "Refer", "Via:", "VIA:", "tag=", "TAG=", "branch", "Branch", "SIP/2.0/UDP", "sip/2.0/udp", "poc.example", "POC.Example", "sip:", "SIP:", "method", "METHOD"},
		"white space":         {";tag=", " ; tag = ", ";branch=", " ;\tbranch = ", "SIP/2.0/", "SIP / 2.0 / ", ":5070", " : 5070", "CSeq: 9 ", "CSeq  :  0009   "},
		"folded lines":        {";tag=", "\r\n ;tag=", "UDP ", "UDP\r\n\t", "Ann Lee", "Ann\r\n Lee"},
		"LF line ends":        {"\r\n", "\n"},
		"leading empty lines": {"REFER sip", "\r\n\r\nREFER sip"},
		"one Via line":        {"rport\r\nVia:", `rport;note="a, b; c" ,`},
		"unquoted name":       {`"Ann Lee" <`, "Ann   Lee<"},
		"escapes":             {"sip:ann@", "sip:%61n%6E@", "method=BYE", "%6Dethod=%42YE", "Ann Lee", `Ann\ Le\e`},
		"method as a header":  {";method=BYE", "?method=BYE&Replaces=x@y"},
		"no angle brackets":   {"<sip:factory@poc.example>", "sip:factory@poc.example"},
		"no Content-Length":   {"Content-Length: 2\r\n", ""},
		"trailing bytes":      {"\r\nhi", "\r\nhi\r\nOPTIONS sip:x SIP/2.0\r\n"},
		"password and port":   {"sip:ann@poc.example", "sips:ann:secret@poc.example:5061;user=ip"},
	} {
		if diff := cmp.Diff(want, read(mustParse(t, strings.NewReplacer(edits...).Replace(cleanRefer)))); diff != "" {
			t.Errorf("%s (-want +got):\n%s", name, diff)
		}
	}
}

func TestMalformedRequestsNameTheirCause(t *testing.T) {
	for cause, edit := range map[string][2]string{
		"400 Bad Request: no From header":                {"From:", "X-From:"},
		"400 Bad Request: no Call-ID header":             {"Call-ID: c@1", "Call-ID:"},
		"400 Bad Request: bad To: no closing":            {"factory@poc.example>", "factory@poc.example"},
		"400 Bad Request: more than one To":              {"CSeq:", "To: <sip:x@y>\r\nCSeq:"},
		"400 Bad Request: bad CSeq: the method":          {"9 REFER", "9 BYE"},
		"400 Bad Request: bad CSeq: expected a 32":       {"9 REFER", "99999999999 REFER"},
		"400 Bad Request: bad Content-Length":            {"Length: 2", "Length: -2"},
		"400 Bad Request: the body is shorter":           {"Length: 2", "Length: 20"},
		"400 Bad Request: a header line has no colon":    {"Refer-To: <sip:", "Refer-To <"},
		"400 Bad Request: a header holds a bare":         {"Refer-To: ", "Refer-To: \rEvil: "},
		"400 Bad Request: bad Request-URI":               {"edge.example", "edge.example:70000"},
		"400 Bad Request: bad Via":                       {"[2001:db8::1]", "[2001:db8::1"},
		"505 Version Not Supported: only SIP/2.0 is spo": {"example SIP/2.0", "example SIP/7.0"},
	} {
		if _, _, err := Parse([]byte(strings.Replace(cleanRefer, edit[0], edit[1], 1))); err == nil || !strings.HasPrefix(err.Error(), cause) {
			t.Errorf("want %q, got %v", cause, err)
		}
	}
}

func TestAnUnknownMethodKeepsItsSpelling(t *testing.T) {
	const method = "!odd-Method_*+`.%'~"
	if got := mustParse(t, strings.ReplaceAll(cleanRefer, "REFER", method)).Method; got != method {
		t.Errorf("got %q", got)
	}
}

func TestAKnownMethodMayHaveAnyLetterCase(t *testing.T) {
	equal(t, "method", mustParse(t, strings.ReplaceAll(cleanRefer, "REFER", "invite")).Method, Invite)
}

func TestEverySpellingOfAUserHasOneAddressOfRecord(t *testing.T) {
	for uri, want := range map[URI]URI{
		"sip:Ann@POC.example.:5060;transport=tcp?x=y": "sip:Ann@poc.example",
		"sip:a%40b;c=d@poc.example":                   "sip:a%40b%3Bc=d@poc.example",
		"sip:who?@poc.example":                        "sip:who%3F@poc.example",
		"sip:poc.example?Replaces=a@b":                "sip:poc.example",
		"sip:ann@[2001:DB8:0::1]:5060":                "sip:ann@[2001:db8::1]",
		"sip:+1-555-0100@poc.example;user=phone":      "sip:+15550100@poc.example",
		"TEL:+1-(555)-01.00;ext=1":                    "tel:+15550100",
		"tel:100;phone-context=POC.example":           "tel:100;phone-context=poc.example",
	} {
		if _, err := ParseURI(string(uri)); err != nil || uri.AOR() != want || want.AOR() != want {
			t.Errorf("%s: %s, %v; want %s", uri, uri.AOR(), err, want)
		}
	}
}

func TestQuotedParametersSurvive(t *testing.T) {
	h := Headers{{"Contact", `"A, \"B\" <c>" <sip:a@h;ob>;+g.poc.talkburst ; note = "x; y, z", <tel:+1>`}}
	got, err := h.Addresses("contact")
	want := []Address{{`A, "B" <c>`, "sip:a@h;ob", `;+g.poc.talkburst;note="x; y, z"`}, {URI: "tel:+1"}}
	if err != nil || !reflect.DeepEqual(got, want) || got[0].Params.Get("NOTE") != "x; y, z" {
		t.Fatalf("got %q, %v", got, err)
	}
	if again, err := parseAddress(got[0].String()); err != nil || again != got[0] {
		t.Errorf("%s reads as %q, %v", got[0], again, err)
	}
}

func TestTextCannotStartAHeader(t *testing.T) {
	const evil = "x\r\nEvil: yes"
	r := NewRequest(Text, "sip:bob@h", Address{Name: `"` + evil, URI: "sip:ann@h"}, Address{URI: "sip:bob@h"}, Flow{Transport: UDP})
	r.Headers.Add("Subject", evil)
	r.vias = []via{{transport: "UDP", sentBy: "h"}}
	got := mustParse(t, string(new(Agent).encodeRequest(r)))
	if got.Headers.Get("Evil") != "" || got.From.Name != `"x  Evil: yes` || got.From.URI != "sip:ann@h" {
		t.Errorf("got %+v", got)
	}
}

func FuzzParse(f *testing.F) {
	f.Add([]byte(cleanRefer))
	f.Add([]byte("SIP/2.0 200 OK\r\nv: SIP/2.0/UDP h\r\nf: sip:a@h\r\nt: <tel:1>\r\ni: 1\r\nCSeq: 1 BYE\r\nc: multipart/mixed;boundary=b\r\n\r\n--b\r\n\r\nx\r\n--b--"))
	f.Fuzz(func(t *testing.T, data []byte) {
		r, _, _ := Parse(data)
		if r == nil {
			return
		}
		_, _ = r.Parts()
		_, _, _, _ = r.Asserted().URI.AOR(), r.Private(), r.Origin(), r.BehindNAT()
		r.Flow.Transport = UDP
		again, _, err := Parse(new(Agent).encodeRequest(r))
		if err != nil || again.URI != r.URI || again.From.URI != r.From.URI || len(again.Headers) < len(r.Headers) {
			t.Errorf("%+v was written and read as %+v, %v", r, again, err)
		}
	})
}

func TestWhatIsNotSIPGetsNoRefusal(t *testing.T) {
	const rest = "\nv: SIP/2.0/UDP h\nf: sip:a@h\nt: sip:b@h\ni: 1\nCSeq: 1 BYE\n\n"
	for start, isSIP := range map[string]bool{
		"SIP/2.0 100": true, "SIP/2.0 699 Odd": true, "BYE sip:h SIP/2.0": true,
		"SIP/2.0 99 Low": false, "SIP/2.0 700 High": false, "SIP/2.0 OK": false, "SIP/2.0": false, "SIP/ 200 OK": false,
		"GET / HTTP/1.1": false, "BYE SIP/2.0": false, "B(E sip:h SIP/2.0": false, "BYE sip:h SIP/2.0\n\n": false,
	} {
		if _, _, err := Parse([]byte(start + rest)); isSIP && err != nil || !isSIP && !errors.Is(err, errNotSIP) {
			t.Errorf("%q: %v", start, err)
		}
	}
}

func TestRepeatedAndOddHeaders(t *testing.T) {
	for header, want := range map[string]string{
		"i: c@1":             "",
		"l: 2":               "",
		"l: 0":               "400 Bad Request: bad Content-Length",
		"CSeq: 9":            "400 Bad Request: more than one CSeq",
		"Odd(name): x":       "400 Bad Request: a header's name is not a token",
		"v: SIP/UDP h":       "400 Bad Request: bad Via: expected",
		"v: SIP/2.0/UDP":     "400 Bad Request: bad Via: expected",
		"Subject: a\r\n\t b": "",
	} {
		_, _, err := Parse([]byte(strings.Replace(cleanRefer, "Content-Length", header+"\r\nContent-Length", 1)))
		refused(t, header, err, want)
	}
	_, _, err := Parse([]byte(strings.Replace(cleanRefer, "9 REFER", "9 REFER again", 1)))
	refused(t, "three words", err, "400 Bad Request: bad CSeq: expected a number and a method")
	equal(t, "the body after Content-Length: 0", mustParse(t, strings.Replace(cleanRefer, "Length: 2", "Length: 0", 1)).Body, nil)
}

func TestQuotedText(t *testing.T) {
	for text, want := range map[string]string{`""`: "", `"`: `"`, `"a`: `"a`, `a"`: `a"`, `"a\"b"`: `a"b`, `"a\\"`: `a\`, `"a\"`: `a\`} {
		equal(t, text, unquote(text), want)
	}
	equal(t, "separators", slices.Collect(split(`,"a\",b",c\,<d,e>,,f`, ',')), []string{`"a\",b"`, `c\`, "<d,e>", "f"})
	equal(t, "control characters", oneLine("a\tb\x7fc\x00d"), "a\tb c d")
	equal(t, "letters and digits", isToken("azAZ09"), true)
	equal(t, "tokens among their neighbours", slices.ContainsFunc([]string{"", "{", "[", ":"}, isToken), false)
}

func TestParametersAreSetAndRemoved(t *testing.T) {
	equal(t, "a value", Params(";A=1;b").With("a", "2"), ";b;a=2")
	equal(t, "a flag", Params("").With("lr", ""), ";lr")
	equal(t, "from a URI", URI("sip:a@h;x=1;y?z=2").Without("X"), "sip:a@h;y")
}
