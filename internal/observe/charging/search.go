package charging

import (
	"bufio"
	"bytes"
	"compress/gzip"
	"encoding/json"
	"errors"
	"io"
	"io/fs"
	"os"
	"path/filepath"
	"slices"
	"strings"
	"time"
)

// clockSlack allows for a file server's clock, and for a step of the host's.
const clockSlack = time.Hour

// search looks for records in a file and its rotations.
type search struct {
	wanted map[string]bool
	head   []byte
	copied bool // a rotation begins with head
}

// missing returns the records that are neither in the file nor in a rotation of it
// in the same directory, and whether one of those is a copy of a file that began with head.
func missing(path string, records []Record, head []byte) (absent []Record, copied bool, err error) {
	s := search{wanted: map[string]bool{}, head: head}
	for _, r := range records {
		s.wanted[r.ID] = true
	}
	earliest := slices.MinFunc(records, func(a, b Record) int { return a.Ended.Compare(b.Ended) }).Ended
	// The file comes first, since rotation moves records from it to the others.
	if err := s.read(path, false); err != nil && !errors.Is(err, fs.ErrNotExist) {
		return nil, false, err
	}
	others, err := rotations(path, earliest.Add(-clockSlack))
	for _, other := range others {
		err = errors.Join(err, s.read(other, true)) // one that has just been renamed fails, and all is tried again
	}
	return slices.DeleteFunc(slices.Clone(records), func(r Record) bool { return !s.wanted[r.ID] }), s.copied, err
}

// rotations lists names such as calls.jsonl.1, calls.jsonl-20260302.gz and calls.1.jsonl, if written since a time.
func rotations(path string, since time.Time) (paths []string, err error) {
	dir, name := filepath.Dir(path), filepath.Base(path)
	entries, err := os.ReadDir(dir)
	for _, entry := range entries {
		rest, related := strings.CutPrefix(entry.Name(), strings.TrimSuffix(name, filepath.Ext(name)))
		if !related || entry.Name() == name || !entry.Type().IsRegular() || !strings.ContainsAny(rest, "0123456789") && !strings.HasPrefix(entry.Name(), name) {
			continue
		}
		info, err := entry.Info()
		if err != nil {
			return nil, err
		} else if info.ModTime().After(since) {
			paths = append(paths, filepath.Join(dir, entry.Name()))
		}
	}
	return paths, err
}

func (s *search) read(path string, rotated bool) error {
	in, err := os.Open(path)
	if err != nil {
		return err
	}
	defer in.Close()
	lines, compressed := bufio.NewReaderSize(in, maxLine), strings.HasSuffix(path, ".gz")
	if compressed {
		plain, err := gzip.NewReader(lines)
		if err != nil {
			return nil // it is being written, and its source is still there
		}
		lines = bufio.NewReaderSize(plain, maxLine)
	}
	if start, _ := lines.Peek(headSize); rotated && s.head != nil && startsAlike(start, s.head) && (len(start) > 0 || isFresh(in)) {
		s.copied = true
	}
	for {
		line, err := lines.ReadSlice('\n')
		s.see(line)
		switch {
		case err == nil, errors.Is(err, bufio.ErrBufferFull):
		case compressed, errors.Is(err, io.EOF):
			return nil
		default:
			return err
		}
	}
}

// isFresh tells the copy of a file that was still empty from an empty rotation of long ago.
func isFresh(in *os.File) bool {
	info, err := in.Stat()
	return err == nil && time.Since(info.ModTime()) < rotationWindow
}

func (s *search) see(line []byte) {
	rest, _ := bytes.CutPrefix(line, recordStart)
	if id, _, _ := bytes.Cut(rest, []byte(`"`)); s.wanted[string(id)] && json.Valid(line) {
		delete(s.wanted, string(id))
	}
}
