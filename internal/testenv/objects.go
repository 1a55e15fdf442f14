package testenv

import (
	"bytes"
	"os"
	"os/exec"
	"path/filepath"
	"regexp"
	"strings"
	"testing"
)

// CheckObjects fails unless the package's committed BPF objects are what the bpf2go line in
// goFile makes of its C source. It builds in another directory, which shows that the objects do
// not depend on where the checkout is.
func CheckObjects(t *testing.T, goFile string) {
	NeedProgram(t, "clang-14")
	NeedProgram(t, "llvm-strip-14")
	if _, err := os.Stat("/usr/include/bpf/bpf_helpers.h"); err != nil {
		Missing(t, "libbpf's headers are not installed")
	}
	must := func(data []byte, err error) []byte {
		t.Helper()
		if err != nil {
			t.Fatalf("%v\n%s", err, data)
		}
		return data
	}
	directory := t.TempDir()
	sources, _ := filepath.Glob("*.[ch]") // the patterns are well-formed
	for _, name := range sources {
		must(nil, os.WriteFile(filepath.Join(directory, name), must(os.ReadFile(name)), 0o600))
	}

	tool := must(exec.Command("go", "tool", "-n", "bpf2go").Output())
	found := regexp.MustCompile(`(?ms)^package (\w+).*go:generate go tool bpf2go ([^\n]*)`).FindStringSubmatch(string(must(os.ReadFile(goFile))))
	generate := exec.Command(strings.TrimSpace(string(tool)), strings.Fields(found[2])...)
	generate.Dir, generate.Env = directory, append(os.Environ(), "GOPACKAGE="+found[1])
	must(generate.CombinedOutput())
	made, _ := filepath.Glob(filepath.Join(directory, "*_bpfe[lb].*"))
	if len(made) == 0 {
		t.Fatal("bpf2go made nothing")
	}
	for _, path := range made {
		if name := filepath.Base(path); !bytes.Equal(must(os.ReadFile(name)), must(os.ReadFile(path))) {
			t.Errorf("%s does not match the C source: run make generate", name)
		}
	}
}
