package store

import (
	"bytes"
	"encoding/binary"
	"errors"
	"fmt"
	"hash/crc32"
	"io/fs"
	"os"
	"path/filepath"
	"runtime/debug"
	"slices"
	"strconv"
	"time"

	"go.etcd.io/bbolt"
	bolterrors "go.etcd.io/bbolt/errors"
)

// FileName is the store's name within state.dir.
const FileName = "state.db"

// lockWait lets a start overlap the last moments of the process before it.
const lockWait = 2 * time.Second

var (
	metaBucket, recordBucket = []byte("meta"), []byte("records")
	idleBucket               = []byte("idle")
	formatKey                = []byte("format")
	castagnoli               = crc32.MakeTable(crc32.Castagnoli)
	errNewer                 = errors.New("it was written by a newer release")
)

// file is the embedded store. Each value ends in a checksum, since bbolt has none for data.
type file struct{ db *bbolt.DB }

// OpenFile opens the embedded store in dir, making it if there is none. A store
// that is damaged, newer or in use is an error, and is left exactly as it is.
func OpenFile(dir string) (Store, error) {
	path := filepath.Join(dir, FileName)
	_, err := os.Stat(path)
	if errors.Is(err, fs.ErrNotExist) {
		err = create(path)
	}
	if err == nil {
		err = verify(path)
	}
	var db *bbolt.DB
	if err == nil {
		db, err = bbolt.Open(path, 0o600, &bbolt.Options{Timeout: lockWait, FreelistType: bbolt.FreelistMapType})
	}
	if err == nil {
		if err = db.Update(upgrade); err != nil {
			err = errors.Join(err, db.Close())
		}
	}
	if errors.Is(err, bolterrors.ErrTimeout) {
		err = errors.New("another process has it locked; is an edge running?")
	}
	if err != nil {
		return nil, fmt.Errorf("%s: %w", path, err)
	}
	return file{db}, nil
}

func upgrade(tx *bbolt.Tx) error {
	_, err := tx.CreateBucketIfNotExists(idleBucket)
	return errors.Join(err, tx.Bucket(metaBucket).Put(formatKey, []byte(strconv.Itoa(Format))))
}

// create builds the store under another name, so that a crash never leaves half of one.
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
	err = db.Update(func(tx *bbolt.Tx) error {
		meta, err := tx.CreateBucketIfNotExists(metaBucket)
		if err != nil {
			return err
		}
		_, err = tx.CreateBucketIfNotExists(recordBucket)
		return errors.Join(err, meta.Put(formatKey, []byte(strconv.Itoa(Format))))
	})
	if err = errors.Join(err, db.Close()); err != nil {
		return err
	}
	if err := os.Link(draft, path); err != nil && !errors.Is(err, fs.ErrExist) { // unlike a rename, this replaces nothing
		return err
	}
	folder, err := os.Open(dir)
	if err != nil {
		return err
	}
	return errors.Join(folder.Sync(), folder.Close())
}

// verify reads the whole store without the right to write.
func verify(path string) (err error) {
	damaged := func(cause error) error {
		return fmt.Errorf("it is damaged (%w); restore a copy, or move it away to start without its sessions", cause)
	}
	// bbolt follows what pages say, and on a bad one panics or reads past its mapping.
	defer debug.SetPanicOnFault(debug.SetPanicOnFault(true))
	defer func() {
		if fault := recover(); fault != nil {
			err = damaged(fmt.Errorf("%v", fault))
		}
	}()
	info, err := os.Stat(path)
	if err != nil {
		return err
	} else if info.Size() == 0 {
		return damaged(errors.New("the file is empty"))
	}
	db, err := bbolt.Open(path, 0o600, &bbolt.Options{ReadOnly: true, Timeout: lockWait})
	if err == nil {
		defer db.Close()
		err = db.View(func(tx *bbolt.Tx) error { return inspect(tx, info.Size()) })
	}
	if err == nil || errors.Is(err, errNewer) || errors.Is(err, bolterrors.ErrTimeout) || errors.Is(err, fs.ErrPermission) {
		return err
	}
	return damaged(err)
}

func inspect(tx *bbolt.Tx, size int64) (err error) {
	if tx.Size() > size {
		return errors.New("the file is cut short")
	}
	meta := tx.Bucket(metaBucket)
	if meta == nil {
		return errors.New("it names no format")
	}
	switch format, err := strconv.Atoi(string(meta.Get(formatKey))); {
	case err != nil || format < 1:
		return errors.New("it names no format")
	case format > Format:
		return fmt.Errorf("%w, in format %d; this one reads up to %d", errNewer, format, Format)
	}
	if err := eachRecord(tx, recordBucket, func(Key, []byte) error { return nil }); err != nil {
		return err
	}
	if tx.Bucket(idleBucket) != nil {
		if err := eachRecord(tx, idleBucket, func(Key, []byte) error { return nil }); err != nil {
			return err
		}
	}
	for fault := range tx.Check() {
		if err == nil {
			err = fault
		}
	}
	return err
}

func checksum(key, value []byte) uint32 {
	return crc32.Update(crc32.Checksum(key, castagnoli), castagnoli, value)
}

func eachRecord(tx *bbolt.Tx, bucket []byte, visit func(Key, []byte) error) error {
	records := tx.Bucket(bucket)
	if records == nil {
		return errors.New("it has no records bucket")
	}
	return records.ForEach(func(key, stored []byte) error {
		end := len(stored) - crc32.Size
		if end < 0 || checksum(key, stored[:end]) != binary.BigEndian.Uint32(stored[end:]) {
			return fmt.Errorf("record %.80q fails its checksum", key)
		}
		return visit(Key(key), stored[:end])
	})
}

func (f file) Load(visit func(Key, []byte) error) error {
	return f.db.View(func(tx *bbolt.Tx) error { return eachRecord(tx, recordBucket, visit) })
}

func (f file) Idle(key Key) (value []byte, err error) {
	err = f.db.View(func(tx *bbolt.Tx) error {
		if stored := tx.Bucket(idleBucket).Get([]byte(key)); stored != nil {
			value = bytes.Clone(stored[:len(stored)-crc32.Size])
		}
		return nil
	})
	return value, err
}

func (f file) LoadIdle(visit func(Key, []byte) error) error {
	idle := Changes{}
	if err := f.db.View(func(tx *bbolt.Tx) error {
		return eachRecord(tx, idleBucket, func(key Key, value []byte) error {
			idle[key] = bytes.Clone(value)
			return nil
		})
	}); err != nil {
		return err
	}
	for key, value := range idle {
		if err := visit(key, value); err != nil {
			return err
		}
	}
	return nil
}

func (f file) Write(changes Changes) error {
	err := f.db.Update(func(tx *bbolt.Tx) (err error) {
		for key, value := range changes {
			records, other := tx.Bucket(recordBucket), tx.Bucket(idleBucket)
			if IsIdle(value) {
				records, other = other, records
			}
			if err := other.Delete([]byte(key)); err != nil {
				return err
			}
			if value == nil {
				err = records.Delete([]byte(key))
			} else {
				err = records.Put([]byte(key), binary.BigEndian.AppendUint32(slices.Clip(value), checksum([]byte(key), value)))
			}
			if err != nil {
				return err
			}
		}
		return nil
	})
	if err != nil {
		return fmt.Errorf("%s: %w", f.db.Path(), err)
	}
	return nil
}

func (f file) Close() error { return f.db.Close() }
