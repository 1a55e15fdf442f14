package sip

import "testing"

func TestURIsAreComparedByTheirParts(t *testing.T) {
	for _, c := range []struct {
		a, b URI
		want bool
	}{
		{"sip:%61nn@poc.example;transport=TCP", "SIP:ann@POC.example;Transport=tcp", true},
		{"sip:ann@poc.example;a=1;b=2", "sip:ann@poc.example;b=2;c", true},
		{"sip:ann@poc.example?a=1&b=%32", "sip:ann@poc.example?B=2&a=1", true},
		{"sip:ann@[2001:db8::1]:5060", "sip:ann@[2001:DB8:0::01]:5060", true},
		{"sip:a%3bb@poc.example", "sip:a%3Bb@poc.example", true},
		{"tel:+15550100", "tel:+15550100", true},
		{"tel:+15550100", "tel:+15550101", false},
		{"sip:a%3Bb@poc.example", "sip:a;b@poc.example", false},
		{"sip:a%253Bb@poc.example", "sip:a%3Bb@poc.example", false},
		{"sip:ann@poc.example", "sip:Ann@poc.example", false},
		{"sip:ann@poc.example", "sips:ann@poc.example", false},
		{"sip:ann@poc.example", "sip:poc.example", false},
		{"sip:ann@poc.example", "sip:ann@other.example", false},
		{"sip:ann@poc.example", "sip:ann:word@poc.example", false},
		{"sip:ann@poc.example", "sip:ann@poc.example:5060", false},
		{"sip:ann@poc.example", "sip:ann@poc.example;transport=udp", false},
		{"sip:ann@poc.example", "sip:ann@poc.example;maddr=192.0.2.1", false},
		{"sip:ann@poc.example", "sip:ann@poc.example;user=ip", false},
		{"sip:ann@poc.example", "sip:ann@poc.example?Subject=x", false},
		{"sip:ann@poc.example;line=1", "sip:ann@poc.example;line=2", false},
	} {
		if c.a.Equivalent(c.b) != c.want || c.b.Equivalent(c.a) != c.want {
			t.Errorf("%s and %s: want %t", c.a, c.b, c.want)
		}
	}
}

func TestBadURIsAreRefused(t *testing.T) {
	for _, text := range []string{
		"", "urn:", ":x", "s(p:h", "urn:a b", "urn:a\x7f", "urn:a\"", "tel:;x=1", "tel:--",
		"sip:a@", "sip:a@h..x", "sip:a@h!", "sip:a@h:x", "sip:a@[h]", "sip:a@[::1", "sip:a@[::1:5060", "sip:a@[fe80::1%eth0]",
	} {
		if _, err := ParseURI(text); err == nil {
			t.Errorf("%q was taken", text)
		}
	}
}

func TestAURIIsTakenApart(t *testing.T) {
	for uri, want := range map[URI][2]string{
		"sip:h?Replaces=a@b":       {"", "h"},
		"sip:h;lr?Replaces=a@b":    {"", "h"},
		"sip:a!?b=c@h":             {"a!?b=c", "h"},
		"sip:100%@h":               {"100%", "h"},
		"sips:a@[2001:DB8::1]:1":   {"a", "2001:db8::1"},
		"mailto:a@h":               {"", ""},
		"tel:1;phone-context=a@bc": {"1", ""},
	} {
		equal(t, uri, [2]string{uri.User(), uri.Host()}, want)
	}
	equal(t, "another scheme's address of record", URI("urn:service:sos").AOR(), "urn:service:sos")
	equal(t, "other schemes", URI("urn:a").Equivalent("urn:b"), false)
}
