package textfile

import (
	"os"
	"path/filepath"
	"strings"
	"testing"
)

func read(t *testing.T, data string) (string, error) {
	path := filepath.Join(t.TempDir(), "file")
	if err := os.WriteFile(path, []byte(data), 0o600); err != nil {
		t.Fatal(err)
	}
	return Read(path, 1<<20)
}

func TestEncodingsReadAlike(t *testing.T) {
	for name, data := range map[string]string{
		"UTF-8":             "é a\n",
		"UTF-8 with mark":   "\xef\xbb\xbfé a\n",
		"CRLF":              "é a\r\n",
		"CR":                "é a\r",
		"no-break space":    "é\u00a0a\n",
		"UTF-16LE":          "\xff\xfe\xe9\x00 \x00a\x00\r\x00\n\x00",
		"UTF-16BE":          "\xfe\xff\x00\xe9\x00 \x00a\x00\n",
		"UTF-16LE, no mark": "\xe9\x00 \x00a\x00\n\x00",
		"UTF-16BE, no mark": "\x00\xe9\x00 \x00a\x00\n",
	} {
		if got, err := read(t, data); got != "é a\n" || err != nil {
			t.Errorf("%s: got %q, %v", name, got, err)
		}
	}
}

func TestLegacyBytesAreMarkedNotGuessed(t *testing.T) {
	if got, err := read(t, "caf\xe9\n"); got != "caf"+Unreadable+"\n" || err != nil {
		t.Errorf("got %q, %v", got, err)
	}
}

func TestRefusals(t *testing.T) {
	for want, data := range map[string]string{
		"not text":       "\xff\xfe\x00\x00a\x00\x00\x00",
		"limit of 1 MiB": strings.Repeat("a", 1<<20+1),
	} {
		if _, err := read(t, data); err == nil || !strings.Contains(err.Error(), want) {
			t.Errorf("got %v, want %q", err, want)
		}
	}
}
