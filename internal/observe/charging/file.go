package charging

import (
	"bytes"
	"encoding/json"
	"errors"
	"io"
	"io/fs"
	"os"
	"path/filepath"
	"slices"
	"time"
)

const (
	// rotationWindow is the longest that a rotation may take from copying the file to truncating it.
	rotationWindow = 30 * time.Second
	// maxRecent bytes of the latest records are kept for that. It is 30,000 usual ones.
	maxRecent = 16 << 20
	headSize  = 64      // of a file's first bytes, which hold an id and so identify it
	maxLine   = 1 << 20 // far above any record
)

var recordStart = []byte(`{"id":"`)

// file is the charging file through its rotations. It is opened for each write, so
// that a rename needs no signal. What copytruncate loses between its two steps is written again.
type file struct {
	path   string
	last   fs.FileInfo // as the latest write left it
	head   []byte
	recent []written // since the latest rotation, and within the window
	total  int64     // bytes ever appended
}

type written struct {
	Record
	at     time.Time
	offset int64 // file.total before it
}

// write appends records. If unsure, it first looks whether they are there.
func (f *file) write(records []Record, unsure bool) (err error) {
	if err := f.repair(); err != nil || len(records) == 0 {
		return err
	}
	if unsure {
		if records, _, err = missing(f.path, records, nil); err != nil {
			return err
		}
	}
	return f.append(records)
}

// repair puts back the records that a rotation lost. It does so only if it finds the
// rotated copy: otherwise that has been taken away, and the records with it.
func (f *file) repair() error {
	if len(f.recent) == 0 {
		return nil
	}
	now, err := os.Stat(f.path)
	if err != nil && !errors.Is(err, fs.ErrNotExist) {
		return err
	}
	if err == nil && f.continues(now) {
		young := slices.IndexFunc(f.recent, func(w written) bool { return f.total-w.offset <= maxRecent && time.Since(w.at) < rotationWindow })
		if young < 0 {
			f.recent = nil
		} else {
			clear(f.recent[:young])
			f.recent = f.recent[young:]
		}
		return nil
	}
	records := make([]Record, len(f.recent))
	for i, w := range f.recent {
		records[i] = w.Record
	}
	lost, copied, err := missing(f.path, records, f.head)
	if err != nil {
		return err
	} else if !copied {
		lost = nil
	}
	before := *f
	f.recent = nil
	if err = f.append(lost); err != nil {
		*f = before
	}
	return err
}

func (f *file) continues(now fs.FileInfo) bool {
	return f.last != nil && os.SameFile(f.last, now) && now.Size() == f.last.Size()
}

func (f *file) append(records []Record) (err error) {
	out, err := os.OpenFile(f.path, os.O_RDWR|os.O_APPEND|os.O_CREATE, 0o640)
	if err != nil {
		return err
	}
	defer func() { err = errors.Join(err, out.Close()) }()
	before, err := mendTail(out)
	if err != nil {
		return err
	}
	lines := make([]byte, 0, sizeOf(records))
	for _, r := range records {
		lines = append(append(lines, r.Line...), '\n')
	}
	if len(f.recent) == 0 {
		f.last, f.head = before, make([]byte, headSize)
		n, _ := out.ReadAt(f.head, 0) // a short file has a short head
		f.head = append(f.head[:n], lines[:min(len(lines), headSize-n)]...)
	}
	if _, err := out.Write(lines); err != nil {
		return err
	}
	if err := errors.Join(out.Sync(), syncIfNew(f.path, before)); err != nil {
		return err
	}
	after, err := out.Stat()
	if err != nil {
		return err
	}
	if !f.continues(before) || after.Size() != before.Size()+int64(len(lines)) {
		after = nil // rotated under this very write, which the next repair must notice
	}
	f.last = after
	now := time.Now()
	for _, r := range records {
		f.recent = append(f.recent, written{r, now, f.total})
		f.total += int64(len(r.Line))
	}
	return nil
}

// syncIfNew makes a new file's name as durable as its content.
func syncIfNew(path string, before fs.FileInfo) error {
	if before.Size() > 0 {
		return nil
	}
	dir, err := os.Open(filepath.Dir(path))
	if err != nil {
		return err
	}
	return errors.Join(dir.Sync(), dir.Close())
}

// mendTail removes half a record that a power cut or a full disk left, and ends any other open line.
func mendTail(out *os.File) (fs.FileInfo, error) {
	info, err := out.Stat()
	switch {
	case err != nil:
		return nil, err
	case !info.Mode().IsRegular():
		return nil, &fs.PathError{Op: "open", Path: out.Name(), Err: errors.New("not a regular file")}
	}
	tail, err := readTail(out, info.Size(), 1)
	if err != nil || len(tail) == 0 || tail[0] == '\n' {
		return info, err
	}
	if tail, err = readTail(out, info.Size(), maxLine); err != nil {
		return nil, err
	}
	tail = tail[bytes.LastIndexByte(tail, '\n')+1:]
	if startsAlike(tail, recordStart) && !json.Valid(tail) {
		err = out.Truncate(info.Size() - int64(len(tail)))
	} else {
		_, err = out.WriteString("\n")
	}
	if err != nil {
		return nil, err
	}
	return out.Stat()
}

func readTail(in io.ReaderAt, size, length int64) ([]byte, error) {
	return io.ReadAll(io.NewSectionReader(in, max(0, size-length), min(size, length)))
}

// startsAlike reports whether one of two texts begins with the other.
func startsAlike(a, b []byte) bool { return bytes.HasPrefix(a, b) || bytes.HasPrefix(b, a) }
