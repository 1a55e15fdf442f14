package config

import (
	"os"
	"path/filepath"
	"strings"
	"testing"
)

func fuzzFile(f *testing.F, sample string, load func(path string) error) {
	text, err := os.ReadFile(sample)
	if err != nil {
		f.Fatal(err)
	}
	f.Add(text)
	f.Add([]byte("a: &a {sip: [*a], <<: *a}\naccess: *a\ngroups: [*a]\n"))
	path := filepath.Join(f.TempDir(), "file.yaml")
	f.Fuzz(func(t *testing.T, data []byte) {
		if err := os.WriteFile(path, data, 0o600); err != nil {
			t.Fatal(err)
		}
		if err := load(path); err != nil && !strings.HasPrefix(err.Error(), path) {
			t.Errorf("the error does not name the file: %v", err)
		}
	})
}

func FuzzLoad(f *testing.F) {
	fuzzFile(f, "../../deploy/pocedge.yaml", func(path string) error {
		_, err := Load(path)
		return err
	})
}

func FuzzFocus(f *testing.F) {
	fuzzFile(f, "../lab/controller/testdata/groups.yaml", func(path string) error { return new(Focus).Load(path) })
}
