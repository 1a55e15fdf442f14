package audio

import (
	"encoding/binary"
	"errors"
	"io"
	"math"
	"os"
)

const headerSize = 44

// A Recording writes speech to a WAV file as it comes. Until Close the header
// has the sizes of a stream, so a pipe or the file of a killed process plays too.
type Recording struct {
	file *os.File
	size int64
}

// Record creates the file at path, or empties it.
func Record(path string) (*Recording, error) {
	file, err := os.OpenFile(path, os.O_WRONLY|os.O_CREATE|os.O_TRUNC, 0o666)
	if err != nil {
		return nil, err
	}
	if err := writeHeader(file, math.MaxUint32); err != nil {
		return nil, errors.Join(err, file.Close())
	}
	return &Recording{file: file}, nil
}

// Write adds speech at the end.
func (r *Recording) Write(speech []int16) error {
	r.size += 2 * int64(len(speech))
	return binary.Write(r.file, binary.LittleEndian, speech)
}

// Close puts the true sizes in the header, where the file can be rewound.
func (r *Recording) Close() error {
	if _, err := r.file.Seek(0, io.SeekStart); err != nil {
		return r.file.Close()
	}
	return errors.Join(writeHeader(r.file, r.size), r.file.Close())
}

func writeHeader(w io.Writer, size int64) error {
	le := binary.LittleEndian
	h := le.AppendUint32([]byte("RIFF"), uint32(min(size+headerSize-8, math.MaxUint32)))
	h = le.AppendUint32(append(h, "WAVEfmt "...), 16)
	h = le.AppendUint16(le.AppendUint16(h, tagPCM), 1)    // one channel
	h = le.AppendUint32(le.AppendUint32(h, Rate), 2*Rate) // samples and bytes a second
	h = le.AppendUint16(le.AppendUint16(h, 2), 16)        // bytes and bits a sample
	h = le.AppendUint32(append(h, "data"...), uint32(min(size, math.MaxUint32)))
	_, err := w.Write(h)
	return err
}
