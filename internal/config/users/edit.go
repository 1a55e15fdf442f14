package users

import (
	"errors"
	"fmt"
	"io/fs"
	"os"
	"path/filepath"
	"strings"
	"syscall"

	"github.com/pocedge/pocedge/internal/config/textfile"
)

// Put stores the spellings of a user in place of all hashes that the account had, creating the file if need be.
func Put(path string, spellings ...User) (replaced bool, err error) {
	var (
		accounts []Account
		lines    strings.Builder
	)
	for _, user := range spellings {
		if err := user.Check(); err != nil {
			return false, err
		}
		accounts = append(accounts, user.Account)
		for _, hash := range []string{user.SHA256, user.MD5} {
			if hash != "" {
				lines.WriteString(user.Name + ":" + user.Realm + ":" + hash + "\n")
			}
		}
	}
	err = edit(path, func(text string) (string, error) {
		text, replaced = without(text, accounts)
		return text + lines.String(), nil
	})
	return replaced, err
}

// Remove deletes an account, given in one spelling or more.
func Remove(path string, spellings ...Account) error {
	return edit(path, func(text string) (string, error) {
		text, found := without(text, spellings)
		if !found {
			return "", fmt.Errorf("%s has no user %q in the realm %q", path, spellings[0].Name, spellings[0].Realm)
		}
		return text, nil
	})
}

// without keeps every line but the account's, comments included.
func without(text string, spellings []Account) (rest string, found bool) {
	unwanted := map[identity]bool{}
	for _, account := range spellings {
		unwanted[account.identity("")] = true
	}
	var kept strings.Builder
	for line := range strings.Lines(text) {
		if owner, hash, _ := parseLine(line); hash != "" && unwanted[owner.identity("")] {
			found = true
		} else {
			kept.WriteString(strings.TrimSuffix(line, "\n") + "\n")
		}
	}
	return kept.String(), found
}

// edit changes the file so that a reader sees all of the change or none, and
// two editors do not lose each other's.
func edit(path string, change func(text string) (string, error)) error {
	if target, err := filepath.EvalSymlinks(path); err == nil {
		path = target
	}
	// The lock is on the folder because the file itself gets replaced.
	folder, err := os.Open(filepath.Dir(path))
	if err != nil {
		return err
	}
	defer folder.Close()
	if err := syscall.Flock(int(folder.Fd()), syscall.LOCK_EX); err != nil {
		return fmt.Errorf("lock %s: %w", folder.Name(), err)
	}

	text, err := textfile.Read(path, sizeLimit)
	if err != nil && !errors.Is(err, fs.ErrNotExist) {
		return err
	}
	// A file that makes no sense may not be a users file at all.
	if _, err := parse(path, text); err != nil {
		return err
	}
	if text, err = change(text); err != nil {
		return err
	}
	if err := replace(path, text); err != nil {
		return err
	}
	return folder.Sync()
}

// replace writes the file with mode 0600 and its former owner, so that an edit
// by root does not lock the service out.
func replace(path, text string) error {
	file, err := os.CreateTemp(filepath.Dir(path), "."+filepath.Base(path)+"-*")
	if err != nil {
		return err
	}
	defer os.Remove(file.Name())
	defer file.Close()
	if old, err := os.Stat(path); err == nil && os.Geteuid() == 0 {
		owner := old.Sys().(*syscall.Stat_t)
		if err := file.Chown(int(owner.Uid), int(owner.Gid)); err != nil {
			return err
		}
	}
	if _, err := file.WriteString(text); err != nil {
		return err
	}
	if err := file.Sync(); err != nil {
		return err
	}
	return os.Rename(file.Name(), path)
}
