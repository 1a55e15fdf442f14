package store

import (
	"cmp"
	"errors"
	"fmt"
	"io/fs"
	"os"
	"path/filepath"
	"slices"
)

var logNames = [2]string{"state.log.0", "state.log.1"}

// growth is how far a file of the log is filled with zeros ahead of the writes.
// To sync a block that the file already has takes no work of the file system.
const growth = 64 * block

// mark is a place in the writes of one store, which are numbered from 1.
type mark struct{ id, last uint64 }

// log is the write-ahead log: two files that are overwritten in turn. One
// takes the writes while a checkpoint moves the other's to the tree.
type log struct {
	mark
	files   [2]*logFile
	current int
	end     int64 // of the frames in the current file
	failed  bool  // the last write did, and may have left a whole frame at end
	buffer  []byte
}

// readLog returns the writes that follow a mark, in order. A frame that is not whole
// was torn by a crash if it is the last. If a later one exists, it was damaged.
func readLog(dir string, after mark) (frames []frame, err error) {
	for file, name := range logNames {
		found, err := readFrames(filepath.Join(dir, name), after)
		if err != nil && !errors.Is(err, fs.ErrNotExist) {
			return nil, err
		}
		for _, f := range found {
			f.file = file
			frames = append(frames, f)
		}
	}
	slices.SortFunc(frames, func(a, b frame) int { return cmp.Compare(a.number, b.number) })
	for i, f := range frames {
		if want := after.last + 1 + uint64(i); f.number != want {
			return nil, fmt.Errorf("its log is damaged or is not this copy's (write %d is missing); move %s and %s away to start without the latest changes",
				want, logNames[0], logNames[1])
		}
	}
	return frames, nil
}

// openLog goes on after the frames that readLog returned.
func openLog(dir string, after mark, frames []frame) (l *log, err error) {
	l = &log{mark: after, buffer: aligned(growth)}
	if len(frames) > 0 {
		last := frames[len(frames)-1]
		l.last, l.current, l.end = last.number, last.file, last.end
	}
	if l.files[0], err = openLogFile(filepath.Join(dir, logNames[0])); err != nil {
		return nil, err
	}
	if l.files[1], err = openLogFile(filepath.Join(dir, logNames[1])); err != nil {
		return nil, errors.Join(err, l.files[0].Close())
	}
	if err := syncDir(dir); err != nil {
		return nil, errors.Join(err, l.close())
	}
	return l, nil
}

func (l *log) append(changes Changes) error {
	file, buffer, size := l.files[l.current], l.buffer, frameSize(changes)
	if size > len(buffer) {
		buffer = aligned(size)
	}
	putFrame(buffer[:size], mark{l.id, l.last + 1}, changes)
	err := file.write(buffer[:size], l.end)
	if l.failed = err != nil; l.failed {
		return err
	}
	l.last++
	if l.end += int64(size); l.end == file.size && size < growth/4 {
		clear(l.buffer)
		_ = file.write(l.buffer, l.end) // it only saves time
	}
	return nil
}

// turn goes on in the spare file. After a failed write it does not, as the next must replace that one.
func (l *log) turn() bool {
	if !l.failed {
		l.current, l.end = 1-l.current, 0
	}
	return !l.failed
}

func (l *log) spare() *logFile { return l.files[1-l.current] }

// trim gives back the space that is kept ahead of the writes.
func (l *log) trim() { l.files[l.current].shrink(l.end) }

func (l *log) close() error { return errors.Join(l.files[0].Close(), l.files[1].Close()) }

func (l *log) remove() error {
	return errors.Join(os.Remove(l.files[0].Name()), os.Remove(l.files[1].Name()))
}

func syncDir(dir string) error {
	folder, err := os.Open(dir)
	if err != nil {
		return err
	}
	return errors.Join(folder.Sync(), folder.Close())
}
