package store

import (
	"crypto/rand"
	"errors"
	"fmt"
	"io/fs"
	"os"
	"path/filepath"
	"strconv"
	"time"

	"go.etcd.io/bbolt"
	bolterrors "go.etcd.io/bbolt/errors"
	"golang.org/x/sys/unix"
)

// lockWait lets a start overlap the last moments of the process before it.
const lockWait = 2 * time.Second

// openTree writes nothing to a tree that it has not verified.
func openTree(path string, verifyAtOnce int64) (*tree, error) {
	t := &tree{path: path}
	_, err := os.Stat(path)
	if errors.Is(err, fs.ErrNotExist) {
		err = create(path)
	}
	if err == nil {
		t.verified, err = inspect(path, verifyAtOnce)
	}
	if err == nil {
		t.db, err = openForWriting(path)
	}
	if errors.Is(err, bolterrors.ErrTimeout) {
		return nil, errors.New("another process has it locked; is an edge running?")
	} else if err != nil {
		return nil, err
	}
	if err := t.readMark(); err != nil {
		return nil, errors.Join(err, t.db.Close())
	}
	return t, nil
}

func openForWriting(path string) (db *bbolt.DB, err error) {
	var file *os.File
	options := &bbolt.Options{Timeout: lockWait, FreelistType: bbolt.FreelistMapType, NoStatistics: true}
	options.OpenFile = func(name string, flags int, mode os.FileMode) (_ *os.File, err error) {
		file, err = os.OpenFile(name, flags, mode)
		return file, err
	}
	err = guarded(func() (err error) {
		db, err = bbolt.Open(path, 0o600, options)
		return err
	})
	if errors.Is(err, errDamaged) { // bbolt panicked over its list of free pages, and still has the lock
		err = errors.Join(err, unix.Flock(int(file.Fd()), unix.LOCK_UN), file.Close())
	}
	return db, err
}

// readMark first brings a tree of format 1 up to date, so that
// no release that knows nothing of the log opens it once there is one.
func (t *tree) readMark() error {
	var format int
	err := t.view(func(tx *bbolt.Tx) (err error) {
		format, err = formatOf(tx)
		return err
	})
	if err == nil && format < Format {
		if err = t.db.Update(setUp); err == nil {
			err = t.repeatRoot()
		}
	}
	if err != nil {
		return err
	}
	return t.view(func(tx *bbolt.Tx) (err error) {
		t.mark, err = getMark(tx)
		return err
	})
}

// setUp gives an empty tree, or one of format 1, all that format 2 has.
func setUp(tx *bbolt.Tx) error {
	for _, name := range [][]byte{metaBucket, recordBucket, idleBucket} {
		if _, err := tx.CreateBucketIfNotExists(name); err != nil {
			return err
		}
	}
	var id [8]byte
	_, _ = rand.Read(id[:]) // it cannot fail
	return errors.Join(putMark(tx, mark{id: order.Uint64(id[:])}), tx.Bucket(metaBucket).Put(formatKey, []byte(strconv.Itoa(Format))))
}

// create builds the tree under another name, so that a crash never leaves half of one.
func create(path string) error {
	dir := filepath.Dir(path)
	if err := os.MkdirAll(dir, 0o700); err != nil {
		return err
	}
	draft := fmt.Sprintf("%s.%d.new", path, os.Getpid())
	defer os.Remove(draft)
	db, err := bbolt.Open(draft, 0o600, &bbolt.Options{Timeout: lockWait})
	if err != nil {
		return err
	}
	if err := errors.Join(db.Update(setUp), db.Close()); err != nil {
		return err
	}
	if err := os.Link(draft, path); err != nil && !errors.Is(err, fs.ErrExist) { // unlike a rename, this replaces nothing
		return err
	}
	return syncDir(dir)
}
