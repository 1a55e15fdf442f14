// Package kerneltest gives tests a place to pin, and a future version of the kernel forwarder to upgrade to.
package kerneltest

import (
	"encoding/json"
	"os"
	"os/exec"
	"path/filepath"
	"strings"
	"testing"

	"golang.org/x/sys/unix"

	"github.com/pocedge/pocedge/internal/testkit/testenv"
)

// NextHopLimit is the TTL of what the next version forwards in the kernel. Today's gives 64.
const NextHopLimit = 63

// nextVersion is, for each file of package bpf, pairs of old and new text. It moves fields of every
// pinned key and value, and adds, widens and lengthens some.
var nextVersion = map[string][]string{
	"flow.h": {
		"struct key {\n", "struct key {\n\t__u32 domain;\n",
		"#define MAX_PAYLOADS 8", "#define MAX_PAYLOADS 12",
		"\t__u32 state;\t// index into states\n", "",
		"struct rule {\n", "struct rule {\n\t__u32 state;\n\t__u32 added;\n",
		"#define MAX_TALKERS 12", "#define MAX_TALKERS 16",
		"\t__u64 packets, bytes;\n", "\t__u64 added, bytes, packets;\n",
		"struct control {\n", "struct control {\n\t__u64 added;\n",
	},
	"guard.h": {
		"struct port_key {\n", "struct port_key {\n\t__u32 domain;\n",
		"\t__u32 open;", "\t__u64 open;",
	},
	"rewrite.h": {"#define HOP_LIMIT 64", "#define HOP_LIMIT 63"},
	"state.go":  {"\tPackets, Bytes atomic.Uint64", "\t_, Bytes, Packets atomic.Uint64"},
	"layout.go": {"const layoutVersion = ", "const layoutVersion = 1 + "},
}

// Pin returns a path that does not exist yet, on a bpffs that lasts as long as the test and that any user can write to.
func Pin(t testing.TB) string {
	t.Helper()
	testenv.NeedRoot(t)
	directory := publicDirectory(t)
	must(t, unix.Mount("bpf", directory, "bpf", 0, "mode=1777"))
	t.Cleanup(func() { must(t, unix.Unmount(directory, unix.MNT_DETACH)) })
	return filepath.Join(directory, "pocedge")
}

// Build builds a command, such as "./cmd/pocedge", where any user can run it.
func Build(t testing.TB, command string) string {
	t.Helper()
	return build(t, command)
}

// BuildNext is Build with another kernel program, whose maps all have another layout.
func BuildNext(t testing.TB, command string) string {
	t.Helper()
	directory := generate(t, nextVersion)
	files, err := os.ReadDir(directory)
	must(t, err)
	replaced, source := map[string]string{}, filepath.Join(moduleRoot(t), "bpf")
	for _, file := range files {
		replaced[filepath.Join(source, file.Name())] = filepath.Join(directory, file.Name())
	}
	text, err := json.Marshal(struct{ Replace map[string]string }{replaced})
	must(t, err)
	overlay := filepath.Join(directory, "overlay.json")
	must(t, os.WriteFile(overlay, text, 0o600))
	return build(t, command, "-overlay", overlay)
}

// generate runs package bpf's go:generate line on an edited copy of its C, and returns the copy's directory.
func generate(t testing.TB, edits map[string][]string) string {
	t.Helper()
	source, directory := filepath.Join(moduleRoot(t), "bpf"), t.TempDir()
	files, err := os.ReadDir(source)
	must(t, err)
	for _, file := range files {
		name := file.Name()
		if extension := filepath.Ext(name); extension == ".c" || extension == ".h" || edits[name] != nil {
			must(t, os.WriteFile(filepath.Join(directory, name), edited(t, filepath.Join(source, name), edits[name]), 0o600))
		}
	}
	testenv.Generate(t, filepath.Join(source, "forwarder.go"), directory)
	return directory
}

func edited(t testing.TB, path string, pairs []string) []byte {
	t.Helper()
	data, err := os.ReadFile(path)
	must(t, err)
	for i := 0; i < len(pairs); i += 2 {
		if strings.Count(string(data), pairs[i]) != 1 {
			t.Fatalf("%s no longer has %q exactly once: bring nextVersion up to date", path, pairs[i])
		}
	}
	return []byte(strings.NewReplacer(pairs...).Replace(string(data)))
}

func build(t testing.TB, command string, flags ...string) string {
	t.Helper()
	path := filepath.Join(publicDirectory(t), filepath.Base(command))
	compile := exec.Command("go", append(append([]string{"build", "-buildvcs=false", "-o", path}, flags...), command)...)
	compile.Dir = moduleRoot(t)
	run(t, compile)
	return path
}

func publicDirectory(t testing.TB) string {
	t.Helper()
	directory, err := os.MkdirTemp("", "pocedge-")
	must(t, err)
	t.Cleanup(func() { must(t, os.RemoveAll(directory)) })
	must(t, os.Chmod(directory, 0o755))
	return directory
}

func moduleRoot(t testing.TB) string {
	t.Helper()
	return filepath.Dir(run(t, exec.Command("go", "env", "GOMOD")))
}

func run(t testing.TB, cmd *exec.Cmd) string {
	t.Helper()
	var complaints strings.Builder
	cmd.Stderr = &complaints
	output, err := cmd.Output()
	if err != nil {
		t.Fatalf("%v: %v\n%s", cmd, err, &complaints)
	}
	return strings.TrimSpace(string(output))
}

func must(t testing.TB, err error) {
	t.Helper()
	if err != nil {
		t.Fatal(err)
	}
}
