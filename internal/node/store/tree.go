package store

import (
	"bytes"
	"errors"
	"fmt"
	"hash/crc32"
	"slices"

	"go.etcd.io/bbolt"
	"golang.org/x/sys/unix"
)

// batch is how many records one transaction reads or writes.
const batch = 256

var (
	metaBucket, recordBucket, idleBucket = []byte("meta"), []byte("records"), []byte("idle")
	formatKey, markKey                   = []byte("format"), []byte("log")
)

// tree is state.db, a bbolt file. Each value ends in a checksum, since bbolt has none for data.
type tree struct {
	db       *bbolt.DB
	path     string
	mark     mark // it has every write up to here, and perhaps parts of later ones
	verified bool // when it was opened
}

type record struct {
	key   Key
	value []byte
}

func bucketOf(idle bool) []byte {
	if idle {
		return idleBucket
	}
	return recordBucket
}

func checksum(key, value []byte) uint32 {
	return crc32.Update(crc32.Checksum(key, castagnoli), castagnoli, value)
}

func seal(key, value []byte) []byte {
	return order.AppendUint32(slices.Clip(value), checksum(key, value))
}

func unseal(key, stored []byte) ([]byte, error) {
	end := len(stored) - crc32.Size
	if end < 0 || checksum(key, stored[:end]) != order.Uint32(stored[end:]) {
		return nil, damaged(fmt.Errorf("record %.80q fails its checksum", key))
	}
	return stored[:end], nil
}

func putMark(tx *bbolt.Tx, m mark) error {
	return tx.Bucket(metaBucket).Put(markKey, seal(markKey, order.AppendUint64(order.AppendUint64(nil, m.id), m.last)))
}

func getMark(tx *bbolt.Tx) (mark, error) {
	value, err := unseal(markKey, tx.Bucket(metaBucket).Get(markKey))
	if err != nil {
		return mark{}, err
	}
	return mark{order.Uint64(value), order.Uint64(value[8:])}, nil
}

// view may be used before the tree is verified.
func (t *tree) view(read func(*bbolt.Tx) error) error {
	return guarded(func() error { return t.db.View(read) })
}

func (t *tree) idle(key Key) (value []byte, err error) {
	err = t.view(func(tx *bbolt.Tx) (err error) {
		if stored := tx.Bucket(idleBucket).Get([]byte(key)); stored != nil {
			stored, err = unseal([]byte(key), stored)
			value = bytes.Clone(stored)
		}
		return err
	})
	return value, err
}

// read returns the next batch of one kind of records, in the order of their keys.
func (t *tree) read(idle bool, from Key) (records []record, err error) {
	err = t.view(func(tx *bbolt.Tx) error {
		cursor := tx.Bucket(bucketOf(idle)).Cursor()
		for key, stored := cursor.Seek([]byte(from)); key != nil && len(records) < batch; key, stored = cursor.Next() {
			value, err := unseal(key, stored)
			if err != nil {
				return err
			} else if Key(key) < from { // the caller would go round for ever
				return damaged(errors.New("its keys are out of order"))
			}
			records = append(records, record{Key(key), bytes.Clone(value)})
		}
		return nil
	})
	return records, err
}

// write makes the changes to these keys, and moves the mark to last.
func (t *tree) write(keys []Key, changes Changes, last uint64) error {
	err := guarded(func() error {
		return t.db.Update(func(tx *bbolt.Tx) error {
			for _, key := range keys {
				if err := put(tx, []byte(key), changes[key]); err != nil {
					return err
				}
			}
			return putMark(tx, mark{t.mark.id, last})
		})
	})
	if err == nil {
		t.mark.last = last
	}
	return err
}

// repeatRoot commits nothing. bbolt keeps two roots, and silently takes the older one if the newer is damaged.
func (t *tree) repeatRoot() error { return t.db.Update(func(*bbolt.Tx) error { return nil }) }

func put(tx *bbolt.Tx, key, value []byte) error {
	own, other := tx.Bucket(bucketOf(IsIdle(value))), tx.Bucket(bucketOf(!IsIdle(value)))
	if value == nil {
		return errors.Join(other.Delete(key), own.Delete(key))
	}
	return errors.Join(other.Delete(key), own.Put(key, seal(key, value)))
}

// unmapPages takes the pages that have been read out of the process's resident memory. They
// stay in the page cache. The transaction keeps bbolt from moving the mapping meanwhile.
func (t *tree) unmapPages() {
	_ = t.db.View(func(tx *bbolt.Tx) error {
		_, _, _ = unix.Syscall(unix.SYS_MADVISE, t.db.Info().Data, uintptr(tx.Size()), unix.MADV_DONTNEED)
		return nil
	})
}
