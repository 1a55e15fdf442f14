package audio

import (
	"bufio"
	"encoding/binary"
	"errors"
	"fmt"
	"io"
	"math"
	"os"
	"time"
)

// longest bounds the memory that a file, or an endless pipe, can take.
const longest = 10 * time.Minute

// ReadFile returns the sound of a WAV file as speech.
func ReadFile(path string) ([]int16, error) {
	file, err := os.Open(path)
	if err != nil {
		return nil, err
	}
	defer file.Close()
	speech, err := Read(file)
	if err != nil {
		return nil, fmt.Errorf("cannot use %s: %w", path, err)
	}
	return speech, nil
}

// Read returns the sound of a WAV stream as speech: its channels are mixed and
// its rate is converted. It never seeks, so r may be a pipe.
func Read(r io.Reader) ([]int16, error) {
	in := bufio.NewReader(r)
	f, size, err := readHeader(in)
	if err != nil {
		return nil, err
	}
	mono, err := mix(io.LimitReader(in, size), f)
	if err != nil {
		return nil, err
	}
	speech := resample(mono, f.rate)
	if len(speech) == 0 {
		return nil, errors.New("it holds no sound")
	}
	return speech, nil
}

// readHeader reads up to the first sample and says how many bytes of them follow at most.
func readHeader(in *bufio.Reader) (f format, size int64, err error) {
	var riff [12]byte
	if _, err := io.ReadFull(in, riff[:]); err != nil && !ended(err) {
		return f, 0, err
	}
	magic := string(riff[:4])
	if magic != "RIFF" && magic != "RIFX" && magic != "RF64" || string(riff[8:]) != "WAVE" {
		return f, 0, errors.New("it is not a WAV file")
	}
	var order binary.ByteOrder = binary.LittleEndian
	if magic == "RIFX" {
		order = binary.BigEndian
	}
	end, longSize := 8+int64(order.Uint32(riff[4:])), int64(math.MaxInt64)
	for at := int64(len(riff)); ; {
		var head [8]byte
		if _, err := io.ReadFull(in, head[:]); err != nil {
			return f, 0, cutShort(err)
		}
		size = int64(order.Uint32(head[4:]))
		at += int64(len(head))
		start, _ := in.Peek(int(min(size, 40))) // a short read shows again below
		switch name := string(head[:4]); {
		case name == "fmt ":
			if f, err = parseFormat(start, order); err != nil {
				return f, 0, err
			}
		case name == "ds64" && len(start) >= 16 && order.Uint64(start[8:]) > 0:
			longSize = int64(order.Uint64(start[8:]))
		case name == "data" && f.sample == nil:
			return f, 0, errors.New("its sound comes before any format chunk")
		case name == "data":
			// A program that writes to a pipe, or is killed, leaves the sizes at zero or the most.
			if size == math.MaxUint32 || size == 0 && (end <= at || end > math.MaxInt32) {
				size = longSize
			}
			return f, size, nil
		}
		size += size % 2
		if _, err := io.CopyN(io.Discard, in, size); err != nil {
			return f, 0, cutShort(err)
		}
		at += size
	}
}

// mix reads frames until r ends and returns the mean of each one's channels.
func mix(r io.Reader, f format) ([]float32, error) {
	var mono []float32
	frame := make([]byte, f.channels*f.width)
	for {
		if _, err := io.ReadFull(r, frame); ended(err) {
			return mono, nil
		} else if err != nil {
			return nil, err
		}
		if len(mono) == f.rate*int(longest.Seconds()) {
			return nil, fmt.Errorf("it lasts more than %.0f minutes", longest.Minutes())
		}
		var sum float64
		for channel := range f.channels {
			sum += f.sample(frame[channel*f.width:])
		}
		mono = append(mono, float32(sum/float64(f.channels)))
	}
}

func ended(err error) bool {
	return errors.Is(err, io.EOF) || errors.Is(err, io.ErrUnexpectedEOF)
}

func cutShort(err error) error {
	if ended(err) {
		return errors.New("it ends before its sound begins")
	}
	return err
}
