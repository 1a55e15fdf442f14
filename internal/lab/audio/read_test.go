package audio

import (
	"bytes"
	"encoding/binary"
	"io"
	"math"
	"slices"
	"strings"
	"testing"
	"testing/iotest"
)

var le = binary.LittleEndian

func sized(name string, size uint32, body []byte) []byte {
	return append(le.AppendUint32([]byte(name), size), body...)
}

func chunk(name string, body []byte) []byte {
	return append(sized(name, uint32(len(body)), body), make([]byte, len(body)%2)...)
}

func wave(chunks ...[]byte) []byte {
	return chunk("RIFF", append([]byte("WAVE"), slices.Concat(chunks...)...))
}

func pack(values ...any) (b []byte) {
	for _, v := range values {
		b, _ = binary.Append(b, le, v)
	}
	return b
}

func fmtChunk(tag, channels uint16, rate uint32, frame, bits uint16) []byte {
	return chunk("fmt ", pack(tag, channels, rate, rate*uint32(frame), frame, bits))
}

func TestUntidyFilesGiveTheSameSpeech(t *testing.T) {
	want := []int16{0, 1000, -1000, 32767, -32768}
	mono, samples := fmtChunk(tagPCM, 1, Rate, 2, 16), pack(want)
	data, list := chunk("data", samples), chunk("LIST", []byte("INFOodd"))
	for name, file := range map[string][]byte{
		"plain":                   wave(mono, data),
		"chunks of odd size":      wave(chunk("JUNK", make([]byte, 5001)), mono, list, data, list),
		"streamed, sizes at most": sized("RIFF", math.MaxUint32, slices.Concat([]byte("WAVE"), mono, sized("data", math.MaxUint32, samples))),
		"streamed, sizes zero":    sized("RIFF", 0, slices.Concat([]byte("WAVE"), mono, sized("data", 0, samples))),
		"never closed":            append(wave(mono, chunk("data", nil)), samples...),
		"cut in a sample":         append(wave(mono, sized("data", 4000, samples)), 7),
		"RF64": sized("RF64", math.MaxUint32, slices.Concat([]byte("WAVE"),
			chunk("ds64", pack(uint64(0), uint64(len(samples)), uint64(len(want)), uint32(0))),
			mono, sized("data", math.MaxUint32, samples), list)),
		"24 bits in 32": wave(fmtChunk(tagPCM, 1, Rate, 4, 24),
			chunk("data", pack([]int32{0, 1000 << 16, -1000 << 16, 32767 << 16, -32768 << 16}))),
		"wild floats": wave(fmtChunk(tagFloat, 1, Rate, 8, 64),
			chunk("data", pack([]float64{math.NaN(), 1000.0 / 32768, -1000.0 / 32768, math.Inf(1), -9}))),
		"unequal channels": wave(fmtChunk(tagPCM, 2, Rate, 4, 16),
			chunk("data", pack([]int16{5, -5, 2000, 0, 0, -2000, 32767, 32767, -32768, -32768}))),
	} {
		got, err := Read(iotest.OneByteReader(bytes.NewReader(file)))
		if err != nil || !slices.Equal(got, want) {
			t.Errorf("%s: got %v, %v; want %v", name, got, err, want)
		}
	}
}

func TestUnusableFilesAreRefusedWithTheCause(t *testing.T) {
	mono, data := fmtChunk(tagPCM, 1, Rate, 2, 16), chunk("data", make([]byte, 64))
	for _, c := range []struct {
		file []byte
		want string
	}{
		{nil, "not a WAV file"},
		{[]byte("ID3\x04 and then an MP3"), "not a WAV file"},
		{wave(mono), "ends before its sound"},
		{wave(sized("JUNK", math.MaxUint32, nil)), "ends before its sound"},
		{wave(data, mono), "before any format"},
		{wave(chunk("fmt ", []byte{1, 0}), data), "too short"},
		{wave(mono, chunk("data", nil), chunk("LIST", make([]byte, 64))), "no sound"},
		{wave(fmtChunk(tagPCM, 0, Rate, 2, 16), data), "no channels"},
		{wave(fmtChunk(tagPCM, 1, 0, 2, 16), data), "rate of 0 Hz"},
		{wave(fmtChunk(tagPCM, 1, Rate, 0, 0), data), "0 bits"},
		{wave(fmtChunk(0x11, 1, Rate, 256, 4), data), "format 0x0011"},
	} {
		if _, err := Read(bytes.NewReader(c.file)); err == nil || !strings.Contains(err.Error(), c.want) {
			t.Errorf("got %v, want an error with %q", err, c.want)
		}
	}
}

type endless struct{}

func (endless) Read(b []byte) (int, error) { return len(b), nil }

func TestAnEndlessStreamIsRefused(t *testing.T) {
	header := wave(fmtChunk(tagPCM, 1, minRate, 1, 8), sized("data", math.MaxUint32, nil))
	_, err := Read(io.MultiReader(bytes.NewReader(header), endless{}))
	if err == nil || !strings.Contains(err.Error(), "more than 10 minutes") {
		t.Errorf("got %v", err)
	}
}

func FuzzRead(f *testing.F) {
	f.Add(wave(fmtChunk(tagPCM, 2, 44100, 6, 24), chunk("data", make([]byte, 60))))
	f.Fuzz(func(t *testing.T, file []byte) {
		if speech, err := Read(bytes.NewReader(file)); (err == nil) == (len(speech) == 0) {
			t.Errorf("%d samples and error %v", len(speech), err)
		}
	})
}
