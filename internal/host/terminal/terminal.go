// Package terminal keeps text from the network from working a terminal.
package terminal

import (
	"encoding/json"
	"fmt"
	"io"
	"strings"
	"unicode"
	"unicode/utf16"
)

func harmless(r rune) bool { return unicode.IsGraphic(r) || unicode.Is(unicode.Join_Control, r) }

// Printable replaces what could move a terminal's cursor, change its state or
// reverse its text.
func Printable(text string) string {
	return strings.Map(func(r rune) rune {
		if harmless(r) {
			return r
		}
		return unicode.ReplacementChar
	}, text)
}

// WriteJSON writes a document as one line. It escapes what Printable would
// replace, since JSON itself lets C1 controls and bidirectional marks through.
func WriteJSON[Document any](w io.Writer, document Document) error {
	encoded, err := json.Marshal(document)
	if err != nil {
		return err
	}
	line := make([]byte, 0, len(encoded)+1)
	for _, r := range string(encoded) {
		if harmless(r) {
			line = append(line, string(r)...)
			continue
		}
		for _, unit := range utf16.AppendRune(nil, r) {
			line = fmt.Appendf(line, `\u%04x`, unit)
		}
	}
	_, err = w.Write(append(line, '\n'))
	return err
}
