package trace

import (
	"bytes"
	"regexp"
)

// secrets each have the secret as their one group. In headers they may be folded over lines.
var secrets = []struct {
	hint    string // in lower case; spares most messages the search
	pattern *regexp.Regexp
}{
	// A digest response lets its reader guess the password at leisure.
	{"authorization", regexp.MustCompile(`(?i)\bresponse\s*=\s*"?([^",\s]+)`)},
	{"authorization", regexp.MustCompile(`(?im)^(?:proxy-)?authorization[ \t]*:\s*(?:basic|bearer)\s+(\S+)`)},
	{"authentication-info", regexp.MustCompile(`(?i)\brspauth\s*=\s*"?([^",\s]+)`)},
	{"authenticate", regexp.MustCompile(`(?i)\b[ci]k\s*=\s*"?([^",\s]+)`)}, // IMS AKA's keys
	{"inline:", regexp.MustCompile(`(?i)\binline:([^|;\s]+)`)},             // SDES, RFC 4568
	{"key-mgmt", regexp.MustCompile(`(?i)\ba=key-mgmt:\s*\S+[ \t]+(\S+)`)}, // MIKEY, RFC 4567
	{"ice-pwd", regexp.MustCompile(`(?i)\ba=ice-pwd:[ \t]*(\S+)`)},
	{"\nk=", regexp.MustCompile(`(?m)^k=\w+:(\S+)`)},
	{"@", regexp.MustCompile(`(?i)\bsips?:[^:@\s<>"\[,]+:([^@\s<>";]+)@`)}, // a password in a URI
}

// Mask returns a copy of a SIP message with its credentials and keys overwritten.
// The length stays, so that Content-Length holds.
func Mask(message []byte) []byte {
	masked, lower := bytes.Clone(message), bytes.ToLower(message)
	for _, secret := range secrets {
		if !bytes.Contains(lower, []byte(secret.hint)) {
			continue
		}
		for _, match := range secret.pattern.FindAllSubmatchIndex(message, -1) {
			for i := match[2]; i < match[3]; i++ {
				masked[i] = 'x'
			}
		}
	}
	return masked
}
