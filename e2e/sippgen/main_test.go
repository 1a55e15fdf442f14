package main

import (
	"io/fs"
	"os"
	"strings"
	"testing"

	"github.com/google/go-cmp/cmp"
)

func TestShippedScenariosAreCurrent(t *testing.T) {
	folder, shipped := os.DirFS("../../deploy/sipp"), map[string]string{}
	names, err := fs.Glob(folder, "*/*.xml")
	if err != nil {
		t.Fatal(err)
	}
	for _, name := range names {
		text, err := fs.ReadFile(folder, name)
		if err != nil {
			t.Fatal(err)
		}
		shipped[name] = string(text)
	}
	if diff := cmp.Diff(shipped, scenarios()); diff != "" {
		t.Errorf("run `go generate ./e2e/...`:\n%s", diff)
	}

	readme, err := fs.ReadFile(folder, "README.md")
	if err != nil {
		t.Fatal(err)
	}
	for _, f := range flows {
		if !strings.Contains(string(readme), "`"+f.name+"`") {
			t.Errorf("the README does not list %s", f.name)
		}
	}
}
