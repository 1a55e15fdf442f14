package store

import (
	"bytes"
	"encoding/binary"
	"hash/crc32"
	"math"
)

// A frame is one write in the log. It begins a block and is padded to the end of one,
// so that a write which a power cut tears shares no sector with an earlier one.
//
//	0          4             12             20       28
//	| checksum | store's ID  | write number | length | changes ...
//
// The checksum covers the rest, up to the padding. A change is the length of its key, the key,
// one more than the length of its value (or 0, to delete), and the value. These lengths take 4 bytes.
type frame struct {
	number  uint64
	changes []byte
	file    int   // of the log
	end     int64 // in that file
}

const (
	block      = 4096
	headerSize = 28
)

var (
	order      = binary.BigEndian
	castagnoli = crc32.MakeTable(crc32.Castagnoli)
)

func padded(length int) int { return (length + block - 1) / block * block }

func frameSize(changes Changes) int {
	size := headerSize
	for key, value := range changes {
		size += 4 + len(key) + 4 + len(value)
	}
	return padded(size)
}

// putFrame fills a buffer of frameSize.
func putFrame(buffer []byte, m mark, changes Changes) {
	b := buffer[:headerSize]
	for key, value := range changes {
		if b = append(order.AppendUint32(b, uint32(len(key))), key...); value == nil {
			b = order.AppendUint32(b, 0)
		} else {
			b = append(order.AppendUint32(b, uint32(len(value)+1)), value...)
		}
	}
	order.PutUint64(b[4:], m.id)
	order.PutUint64(b[12:], m.last)
	order.PutUint64(b[20:], uint64(len(b)-headerSize))
	order.PutUint32(b, crc32.Checksum(b[4:], castagnoli))
	clear(buffer[len(b):])
}

// claimedSize returns the unpadded size that a header gives its frame, or 0 unless it is of this store
// and later than the mark. No peer knows the ID, so none can have a record pass for a frame.
func claimedSize(data []byte, after mark) int {
	if len(data) < headerSize || order.Uint64(data[4:]) != after.id || order.Uint64(data[12:]) <= after.last {
		return 0
	}
	return headerSize + int(min(order.Uint64(data[20:]), math.MaxInt/2))
}

// frameAt returns a copy of the frame that data begins with, if it is whole and later than the mark.
func frameAt(data []byte, after mark) (frame, bool) {
	size := claimedSize(data, after)
	if size == 0 || size > len(data) || order.Uint32(data) != crc32.Checksum(data[4:size], castagnoli) {
		return frame{}, false
	}
	return frame{number: order.Uint64(data[12:]), changes: bytes.Clone(data[headerSize:size])}, true
}

// copyTo shares the frame's bytes. It trusts the lengths, since the checksum has covered them.
func (f frame) copyTo(changes Changes) {
	for b := f.changes; len(b) > 0; {
		end := 4 + order.Uint32(b)
		key, length := Key(b[4:end]), order.Uint32(b[end:])
		if b = b[end+4:]; length == 0 {
			changes[key] = nil
		} else {
			changes[key], b = b[:length-1], b[length-1:]
		}
	}
}
