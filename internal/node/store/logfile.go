package store

import (
	"errors"
	"os"
	"unsafe"

	"golang.org/x/sys/unix"
)

// logFile is written in whole blocks, each write synced. It bypasses the page cache
// where the file system allows that, which saves a good part of the CPU.
type logFile struct {
	*os.File
	size   int64
	direct bool
}

func openLogFile(path string) (*logFile, error) {
	file, err := os.OpenFile(path, os.O_WRONLY|os.O_CREATE|unix.O_DSYNC, 0o600)
	if err != nil {
		return nil, err
	}
	info, err := file.Stat()
	if err == nil && info.Size() > 0 { // its last frame was replayed, but perhaps never synced
		err = file.Sync()
	}
	if err != nil {
		return nil, errors.Join(err, file.Close())
	}
	f := &logFile{File: file, size: info.Size()}
	f.direct = f.setFlags(unix.O_DIRECT) == nil
	return f, nil
}

func (f *logFile) setFlags(flags int) error {
	_, err := unix.FcntlInt(f.Fd(), unix.F_SETFL, flags)
	return err
}

// givesUpDirect reports whether an operation is worth repeating through the page cache, as on a device with larger blocks.
func (f *logFile) givesUpDirect(err error) bool {
	if !f.direct || !errors.Is(err, unix.EINVAL) {
		return false
	}
	f.direct = false
	return f.setFlags(0) == nil
}

func (f *logFile) write(blocks []byte, at int64) error {
	_, err := f.WriteAt(blocks, at)
	if f.givesUpDirect(err) {
		_, err = f.WriteAt(blocks, at)
	}
	if err != nil {
		_ = f.Truncate(f.size) // a full disk gets back what fitted
		return err
	}
	f.size = max(f.size, at+int64(len(blocks)))
	return nil
}

func (f *logFile) shrink(size int64) {
	if f.size > size && f.Truncate(size) == nil {
		f.size = size
	}
}

// aligned returns a buffer that O_DIRECT takes.
func aligned(size int) []byte {
	buffer := make([]byte, size+block)
	skip := int(-uintptr(unsafe.Pointer(&buffer[0])) % block)
	return buffer[skip : skip+size]
}
