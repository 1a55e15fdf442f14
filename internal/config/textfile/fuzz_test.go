package textfile

import (
	"os"
	"path/filepath"
	"strings"
	"testing"
	"unicode/utf8"
)

func FuzzRead(f *testing.F) {
	f.Add([]byte("\xef\xbb\xbfa: \xe9\r\n"))
	f.Add([]byte("\xff\xfea\x00\r\x00\x3d\xd8"))
	path := filepath.Join(f.TempDir(), "file")
	f.Fuzz(func(t *testing.T, data []byte) {
		if err := os.WriteFile(path, data, 0o600); err != nil {
			t.Fatal(err)
		}
		if text, _ := Read(path, 1<<20); !utf8.ValidString(text) || strings.ContainsAny(text, "\x00\r\ufeff") {
			t.Errorf("%q is read as %q", data, text)
		}
	})
}
