package store

import (
	"errors"
	"fmt"
	"io/fs"
	"os"
	"runtime/debug"
	"strconv"

	"go.etcd.io/bbolt"
	bolterrors "go.etcd.io/bbolt/errors"
	"golang.org/x/sys/unix"
)

var (
	errNewer   = errors.New("it was written by a newer release")
	errDamaged = errors.New("it is damaged")
)

func damaged(cause error) error {
	return fmt.Errorf("%w (%w); restore a copy, or move it away to start without its sessions", errDamaged, cause)
}

// guarded runs code of bbolt, which follows what pages say, and on a bad one panics or reads past its mapping.
func guarded(use func() error) (err error) {
	defer debug.SetPanicOnFault(debug.SetPanicOnFault(true))
	defer func() {
		if fault := recover(); fault != nil {
			err = damaged(fmt.Errorf("%v", fault))
		}
	}()
	return use()
}

// inspect looks at a tree without the right to write. It verifies one that is
// small, and one of format 1, all of which has to be loaded at the start anyway.
func inspect(path string, verifyAtOnce int64) (verified bool, err error) {
	info, err := os.Stat(path)
	if err != nil {
		return false, err
	} else if info.Size() == 0 {
		return false, damaged(errors.New("the file is empty"))
	}
	err = guarded(func() error {
		db, err := bbolt.Open(path, 0o600, &bbolt.Options{ReadOnly: true, Timeout: lockWait})
		if errors.Is(err, bolterrors.ErrTimeout) || errors.Is(err, fs.ErrPermission) {
			return err
		} else if err != nil {
			return damaged(err)
		}
		defer db.Close()
		return db.View(func(tx *bbolt.Tx) error {
			if tx.Size() > info.Size() {
				return damaged(errors.New("the file is cut short"))
			}
			format, err := formatOf(tx)
			if verified = format == 1 || tx.Size() <= verifyAtOnce; err != nil || !verified {
				return err
			}
			return check(tx)
		})
	})
	return verified, err
}

func formatOf(tx *bbolt.Tx) (int, error) {
	var name []byte
	if meta := tx.Bucket(metaBucket); meta != nil {
		name = meta.Get(formatKey)
	}
	switch format, err := strconv.Atoi(string(name)); {
	case err != nil || format < 1:
		return 0, damaged(errors.New("it names no format"))
	case format > Format:
		return 0, fmt.Errorf("%w, in format %d; this one reads up to %d", errNewer, format, Format)
	case tx.Bucket(recordBucket) == nil || (tx.Bucket(idleBucket) == nil) != (format == 1):
		return 0, damaged(fmt.Errorf("its buckets are not those of format %d", format))
	default:
		return format, nil
	}
}

// verify checks a tree that is open already.
func (t *tree) verify() error {
	prefetch(t.path)
	defer t.unmapPages()
	return t.view(check)
}

// prefetch brings a file into the page cache. That is much faster than a fault for each
// page, and holds up no other goroutine. It ignores errors, which the check then meets.
func prefetch(path string) {
	file, err := os.Open(path)
	if err != nil {
		return
	}
	defer file.Close()
	// The kernel's own read-ahead would cache it in folios of megabytes, which make each later write of a page dear.
	_ = unix.Fadvise(int(file.Fd()), 0, 0, unix.FADV_RANDOM)
	for buffer := make([]byte, 1<<20); err == nil; {
		_, err = file.Read(buffer)
	}
}

// check reads every record and every page.
func check(tx *bbolt.Tx) (err error) {
	for _, name := range [][]byte{recordBucket, idleBucket} {
		if bucket := tx.Bucket(name); bucket != nil {
			if err := bucket.ForEach(func(key, stored []byte) error {
				_, err := unseal(key, stored)
				return err
			}); err != nil {
				return err
			}
		}
	}
	for fault := range tx.Check() {
		if err == nil {
			err = damaged(fault)
		}
	}
	return err
}
