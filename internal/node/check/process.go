package check

import (
	"cmp"
	"errors"
	"io/fs"
	"os"
	"path/filepath"

	"golang.org/x/sys/unix"

	"github.com/pocedge/pocedge/internal/admin"
	"github.com/pocedge/pocedge/internal/config"
	"github.com/pocedge/pocedge/internal/node/store"
)

// state does not open the store, which a serving edge has locked.
func (r *report) state(state config.State) {
	const key = "state.dir"
	if state.Clustered() {
		return
	}
	if state.Dir == "" {
		r.add(Warning, key, "not set, so a restart ends every session and call; set it to a folder such as /var/lib/pocedge")
		return
	}
	folder := existing(state.Dir) // the edge makes the rest
	if err := canWrite(folder, filepath.Join(state.Dir, store.FileName)); err != nil {
		r.add(Error, key, "%v; give it to the user that runs the edge", err)
		return
	}
	var disk unix.Statfs_t
	if unix.Statfs(folder, &disk) == nil && disk.Bavail == 0 && disk.Blocks > 0 {
		r.add(Error, key, "the disk that holds %s is full", folder)
		return
	}
	r.add(OK, key, "%s can be written", state.Dir)
}

func (r *report) charging(file string) {
	const key = "charging.file"
	if file == "" {
		return
	}
	if err := canWrite(filepath.Dir(file), file); err != nil {
		r.add(Error, key, "%v; make the folder, and give it to the user that runs the edge", err)
		return
	}
	r.add(OK, key, "%s can be written", file)
}

// existing returns as much of a path as is not known to be missing.
func existing(path string) string {
	if _, err := os.Stat(path); errors.Is(err, fs.ErrNotExist) && filepath.Dir(path) != path {
		return existing(filepath.Dir(path))
	}
	return path
}

// canWrite requires a folder to make files in, and that a file be writable if it exists.
func canWrite(folder, file string) error {
	access := func(path string, mode uint32) error {
		if err := unix.Faccessat(unix.AT_FDCWD, path, mode, unix.AT_EACCESS); err != nil {
			return &fs.PathError{Op: "cannot write to", Path: path, Err: err}
		}
		return nil
	}
	err := access(file, unix.R_OK|unix.W_OK)
	if errors.Is(err, fs.ErrNotExist) {
		err = nil
	}
	return cmp.Or(access(folder+"/", unix.W_OK|unix.X_OK), err) // the slash refuses what is no folder
}

func (r *report) token(settings config.Admin) {
	const key = "admin.token_file"
	token, err := admin.ReadToken(settings)
	switch {
	case err != nil:
		r.add(Error, key, "%v", err)
	case token == "":
		r.add(OK, key, "not set, so every user of this host can use %s", settings.Listen)
	default:
		r.add(OK, key, "%s asks for the token", settings.Listen)
		r.secret(key, settings.TokenFile)
	}
}
