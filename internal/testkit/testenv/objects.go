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

// Generate runs the bpf2go line of goFile on the C source in directory, and leaves what it makes there.
func Generate(t testing.TB, goFile, directory string) {
	t.Helper()
	NeedProgram(t, "clang-14")
	NeedProgram(t, "llvm-strip-14")
	if _, err := os.Stat("/usr/include/bpf/bpf_helpers.h"); err != nil {
		Missing(t, "libbpf's headers are not installed")
	}
	tool := need(t)(exec.Command("go", "tool", "-n", "bpf2go").Output())
	found := regexp.MustCompile(`(?ms)^package (\w+).*go:generate go tool bpf2go ([^\n]*)`).FindStringSubmatch(string(need(t)(os.ReadFile(goFile))))
	generate := exec.Command(strings.TrimSpace(string(tool)), strings.Fields(found[2])...)
	generate.Dir, generate.Env = directory, append(os.Environ(), "GOPACKAGE="+found[1])
	need(t)(generate.CombinedOutput())
}

// CheckObjects fails unless the package's committed BPF objects are what the bpf2go line in
// goFile makes of its C source. It builds in another directory, which shows that the objects do
// not depend on where the checkout is.
func CheckObjects(t *testing.T, goFile string) {
	must, directory := need(t), t.TempDir()
	sources, _ := filepath.Glob("*.[ch]") // the patterns are well-formed
	for _, name := range sources {
		must(nil, os.WriteFile(filepath.Join(directory, name), must(os.ReadFile(name)), 0o600))
	}
	Generate(t, goFile, directory)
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

// need returns a function that passes data on, or ends the test with the error and the data.
func need(t testing.TB) func([]byte, error) []byte {
	return func(data []byte, err error) []byte {
		t.Helper()
		if err != nil {
			t.Fatalf("%v\n%s", err, data)
		}
		return data
	}
}
