// Package textfile reads files that people write, whichever editor saved them.
package textfile

import (
	"bytes"
	"fmt"
	"io"
	"os"
	"strings"

	"golang.org/x/text/encoding"
	"golang.org/x/text/encoding/unicode"
	"golang.org/x/text/transform"
)

// Unreadable stands in the text for each byte that is not Unicode. The file
// does not say which code page it meant, so a value holding one must be refused;
// in a comment it does no harm.
const Unreadable = "\uFFFD"

// NotUnicode is the complaint about a value that holds Unreadable.
const NotUnicode = "has a character in a legacy code page; save the file as UTF-8"

var tidy = strings.NewReplacer("\r\n", "\n", "\r", "\n", "\u00a0", " ", "\ufeff", "")

// Read returns a file of at most limit bytes, in UTF-8 or UTF-16, as UTF-8 with
// LF line ends, plain spaces for no-break ones and no byte-order mark.
func Read(path string, limit int64) (string, error) {
	file, err := os.Open(path)
	if err != nil {
		return "", err
	}
	defer file.Close()
	data, err := io.ReadAll(io.LimitReader(file, limit+1))
	if err != nil {
		return "", err
	}
	if int64(len(data)) > limit {
		return "", fmt.Errorf("%s: larger than the limit of %d MiB", path, limit>>20)
	}
	data, _, err = transform.Bytes(unicode.BOMOverride(unmarked(data).NewDecoder()), data)
	if err != nil {
		return "", fmt.Errorf("%s: %w", path, err)
	}
	if bytes.IndexByte(data, 0) >= 0 {
		return "", fmt.Errorf("%s: not text in UTF-8 or UTF-16", path)
	}
	return tidy.Replace(strings.ToValidUTF8(string(data), Unreadable)), nil
}

// unmarked tells the encoding of text that has no byte-order mark. UTF-8 has no
// zero bytes, and UTF-16 has one in each ASCII character.
func unmarked(data []byte) encoding.Encoding {
	switch zero := bytes.IndexByte(data, 0); {
	case zero < 0:
		return unicode.UTF8
	case zero%2 == 0:
		return unicode.UTF16(unicode.BigEndian, unicode.IgnoreBOM)
	default:
		return unicode.UTF16(unicode.LittleEndian, unicode.IgnoreBOM)
	}
}
