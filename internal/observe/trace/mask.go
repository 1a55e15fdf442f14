package trace

import (
	"bytes"
	"regexp"
)

// secrets each have the secret as their one group. In headers they may be folded over lines.
var secrets = []struct {
	hint    func(lower []byte) bool // spares most messages the search
	pattern *regexp.Regexp
}{
	// A digest response lets its reader guess the password at leisure.
	{holds("authorization"), regexp.MustCompile(`(?i)\bresponse\s*=\s*"?([^",\s]+)`)},
	{holds("authorization"), regexp.MustCompile(`(?im)^(?:proxy-)?authorization[ \t]*:\s*(?:basic|bearer)\s+(\S+)`)},
	{holds("authentication-info"), regexp.MustCompile(`(?i)\brspauth\s*=\s*"?([^",\s]+)`)},
	{holds("authenticate"), regexp.MustCompile(`(?i)\b[ci]k\s*=\s*"?([^",\s]+)`)}, // IMS AKA's keys
	{holds("inline:"), regexp.MustCompile(`(?i)\binline:([^|;\s]+)`)},             // SDES, RFC 4568
	{holds("key-mgmt"), regexp.MustCompile(`(?i)\ba=key-mgmt:\s*\S+[ \t]+(\S+)`)}, // MIKEY, RFC 4567
	{holds("ice-pwd"), regexp.MustCompile(`(?i)\ba=ice-pwd:[ \t]*(\S+)`)},
	{holds("\nk="), regexp.MustCompile(`(?m)^k=\w+:(\S+)`)},
	{mayHoldPassword, regexp.MustCompile(`(?i)\bsips?:[^:@\s<>"\[,]+:([^@\s<>";]+)@`)}, // a password in a URI
}

func holds(text string) func([]byte) bool {
	return func(lower []byte) bool { return bytes.Contains(lower, []byte(text)) }
}

// mayHoldPassword looks for two colons in what leads up to an @.
func mayHoldPassword(message []byte) bool {
	for {
		before, after, found := bytes.Cut(message, []byte("@"))
		if !found {
			return false
		}
		if word := before[bytes.LastIndexAny(before, " \n<")+1:]; bytes.Count(word, []byte(":")) >= 2 {
			return true
		}
		message = after
	}
}

// Mask returns a copy of a SIP message with its credentials and keys overwritten.
// The length stays, so that Content-Length holds.
func Mask(message []byte) []byte {
	masked, lower := bytes.Clone(message), bytes.ToLower(message)
	for _, secret := range secrets {
		if !secret.hint(lower) {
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
