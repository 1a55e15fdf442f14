package bpf

import (
	"fmt"
	"unsafe"

	"github.com/cilium/ebpf"
	"golang.org/x/sys/unix"
)

// mapped is an array of the kernel's, in the memory of the process.
type mapped[T any] struct {
	memory []byte
	all    []T
}

func (m *mapped[T]) open(array *ebpf.Map) (err error) {
	size := int(array.MaxEntries()) * int(array.ValueSize())
	if m.memory, err = unix.Mmap(array.FD(), 0, size, unix.PROT_READ|unix.PROT_WRITE, unix.MAP_SHARED); err != nil {
		return fmt.Errorf("mapping %v: %w", array, err)
	}
	m.all = unsafe.Slice((*T)(unsafe.Pointer(&m.memory[0])), size/int(unsafe.Sizeof(m.all[0])))
	return nil
}

func (m *mapped[T]) unmap() {
	_ = unix.Munmap(m.memory) // fails only for memory that was never mapped
	*m = mapped[T]{}
}

func bytesOf[T any](value *T) []byte {
	return unsafe.Slice((*byte)(unsafe.Pointer(value)), unsafe.Sizeof(*value))
}
