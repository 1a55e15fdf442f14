package store

import (
	"errors"
	"io"
	"os"

	"golang.org/x/sys/unix"
)

// readFrames returns every whole frame in a file of the log that is later than the mark.
func readFrames(path string, after mark) (frames []frame, err error) {
	file, err := os.Open(path)
	if err != nil {
		return nil, err
	}
	defer file.Close()
	info, err := file.Stat()
	if err != nil {
		return nil, err
	}
	w := window{file: logFile{File: file, size: info.Size()}}
	w.file.direct = w.file.setFlags(unix.O_DIRECT) == nil
	for at := int64(0); at < info.Size(); {
		data, err := w.from(at, block)
		if err == nil {
			data, err = w.from(at, claimedSize(data, after))
		}
		if err != nil {
			return nil, err
		}
		if f, ok := frameAt(data, after); ok {
			at += int64(padded(headerSize + len(f.changes)))
			f.end = at
			frames = append(frames, f)
		} else {
			at += block
		}
	}
	return frames, nil
}

// window moves forward over a file in one buffer, since filling fresh memory would take longer than the reading.
type window struct {
	file  logFile
	start int64
	data  []byte
}

// from returns at least size bytes from the start of a block, or all that are left.
func (w *window) from(at int64, size int) ([]byte, error) {
	end := at + min(int64(size), w.file.size-at)
	if end <= w.start+int64(len(w.data)) {
		return w.data[at-w.start:], nil
	}
	length := max(growth, padded(int(end-at)))
	if cap(w.data) < length {
		w.data = aligned(length)
	}
	n, err := w.file.ReadAt(w.data[:length], at)
	if w.file.givesUpDirect(err) {
		n, err = w.file.ReadAt(w.data[:length], at)
	}
	if w.start, w.data = at, w.data[:n]; errors.Is(err, io.EOF) {
		err = nil
	}
	return w.data, err
}
