package sip

import (
	"crypto/rand"
	"iter"
	"strings"
)

// NewToken returns an unguessable word for a tag, a Call-ID or a URI's user part.
func NewToken() string { return strings.ToLower(rand.Text()[:20]) }

// split yields the trimmed, non-empty parts of s between separators that stand
// outside quotes and angle brackets.
func split(s string, separator byte) iter.Seq[string] {
	return func(yield func(string) bool) {
		for rest := s; rest != ""; {
			part := rest
			rest = ""
			if i := indexOutside(part, separator); i >= 0 {
				part, rest = part[:i], part[i+1:]
			}
			if part = strings.TrimSpace(part); part != "" && !yield(part) {
				return
			}
		}
	}
}

// indexOutside finds the first c that is not inside quotes or angle brackets.
func indexOutside(s string, c byte) int {
	var quoted, bracketed bool
	for i := 0; i < len(s); i++ {
		switch b := s[i]; {
		case quoted && b == '\\':
			i++
		case quoted:
			quoted = b != '"'
		case bracketed:
			bracketed = b != '>'
		case b == c:
			return i
		default:
			quoted, bracketed = b == '"', b == '<'
		}
	}
	return -1
}

var quoteEscaper = strings.NewReplacer(`\`, `\\`, `"`, `\"`)

func quote(s string) string { return `"` + quoteEscaper.Replace(s) + `"` }

// unquote returns the text of a quoted string, and anything else as it is.
func unquote(s string) string {
	if len(s) < 2 || s[0] != '"' || s[len(s)-1] != '"' {
		return s
	}
	var text strings.Builder
	for i := 1; i < len(s)-1; i++ {
		if s[i] == '\\' && i < len(s)-2 {
			i++
		}
		text.WriteByte(s[i])
	}
	return text.String()
}

// oneLine blanks the control characters with which text could start a header
// or an SDP line of its own.
func oneLine(s string) string {
	var blanked []byte
	for i := range len(s) {
		if c := s[i]; c < ' ' && c != '\t' || c == 0x7f {
			if blanked == nil {
				blanked = []byte(s)
			}
			blanked[i] = ' '
		}
	}
	if blanked == nil {
		return s
	}
	return string(blanked)
}

func isToken(s string) bool {
	return s != "" && !strings.ContainsFunc(s, func(r rune) bool {
		return !isAlphanumeric(r) && !strings.ContainsRune("-.!%*_+`'~", r)
	})
}

func isAlphanumeric(r rune) bool {
	return 'a' <= r && r <= 'z' || 'A' <= r && r <= 'Z' || '0' <= r && r <= '9'
}
