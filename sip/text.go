package sip

import (
	"crypto/rand"
	"iter"
	"strings"
	"unicode"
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
	first := strings.IndexByte(s, c)
	if first < 0 || strings.IndexByte(s[:first], '"') < 0 && strings.IndexByte(s[:first], '<') < 0 {
		return first
	}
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
	if !strings.Contains(s, `\`) {
		return s[1 : len(s)-1]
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

// cutWord returns the first word of s, and the rest without white space around it.
func cutWord(s string) (word, rest string) {
	s = strings.TrimSpace(s)
	if i := strings.IndexFunc(s, unicode.IsSpace); i >= 0 {
		return s[:i], strings.TrimSpace(s[i:])
	}
	return s, ""
}

func withoutSpace(s string) string {
	if !strings.ContainsFunc(s, unicode.IsSpace) {
		return s
	}
	return strings.Join(strings.Fields(s), "")
}

// characters is a set of bytes.
type characters [256]bool

var (
	tokenCharacters = alphanumericAnd("-.!%*_+`'~")
	hostCharacters  = alphanumericAnd("-._")
	// uriCharacters are those of ASCII that can stand between angle brackets.
	uriCharacters = alphanumericAnd("!#$%&'()*+,-./:;=?@[\\]^_`{|}~")
)

func alphanumericAnd(others string) (set characters) {
	for _, c := range []byte("abcdefghijklmnopqrstuvwxyzABCDEFGHIJKLMNOPQRSTUVWXYZ0123456789" + others) {
		set[c] = true
	}
	return set
}

func (set *characters) holds(s string) bool {
	for i := range len(s) {
		if !set[s[i]] {
			return false
		}
	}
	return true
}

func isToken(s string) bool { return s != "" && tokenCharacters.holds(s) }
