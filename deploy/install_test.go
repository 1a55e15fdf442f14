package deploy

import (
	"os"
	"os/exec"
	"path/filepath"
	"testing"

	"github.com/pocedge/pocedge/internal/testkit/testenv"
)

// TestGoInstall shows that what is committed is enough, and that the binary needs nothing beside it.
func TestGoInstall(t *testing.T) {
	root, err := filepath.Abs("..")
	must(t, err)
	if _, err := os.Stat(filepath.Join(root, ".git")); err != nil {
		t.Skip("this source tree is no git checkout")
	}
	git, clone, bin := testenv.NeedProgram(t, "git"), t.TempDir(), t.TempDir()
	// Under sudo the checkout is another user's, which git refuses unless its global file says otherwise.
	settings := filepath.Join(t.TempDir(), "gitconfig")
	must(t, os.WriteFile(settings, []byte("[safe]\ndirectory = *\n"), 0o600))
	t.Setenv("GIT_CONFIG_GLOBAL", settings)
	run(t, exec.Command(git, "clone", "--quiet", "file://"+root, clone))

	install := exec.Command("go", "install", "./cmd/pocedge")
	install.Dir, install.Env = clone, append(os.Environ(), "GOBIN="+bin, "GOFLAGS=-buildvcs=auto")
	run(t, install)
	commit := run(t, exec.Command(git, "-C", clone, "log", "-1", "--format=%H"))
	tag := run(t, exec.Command(git, "-C", clone, "tag", "--points-at", "HEAD"))
	must(t, os.RemoveAll(clone))

	t.Chdir(t.TempDir())
	contains(t, run(t, exec.Command(filepath.Join(bin, "pocedge"), "demo")), "Taken by Carol")
	if version := run(t, exec.Command(filepath.Join(bin, "pocedge"), "version")); tag == "" {
		contains(t, version, commit[:12])
	}
}
