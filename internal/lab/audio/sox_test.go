package audio

import (
	"bytes"
	"encoding/binary"
	"math"
	"os/exec"
	"path/filepath"
	"slices"
	"strings"
	"testing"
	"time"

	"github.com/pocedge/pocedge/internal/testkit/testenv"
)

const rawSpeech = "-t raw -r 8000 -c 1 -e signed -b 16 -L"

// sox runs SoX without dither. Its output is a pipe, so its WAV headers have a stream's sizes.
func sox(t *testing.T, stdin []byte, args string, more ...string) []byte {
	t.Helper()
	testenv.NeedProgram(t, "sox")
	cmd := exec.CommandContext(t.Context(), "sox", slices.Concat([]string{"-D", "-V1"}, strings.Fields(args), more)...)
	var stderr strings.Builder
	cmd.Stdin, cmd.Stderr = bytes.NewReader(stdin), &stderr
	out, err := cmd.Output()
	if err != nil {
		t.Fatalf("sox %s: %v\n%s", args, err, &stderr)
	}
	return out
}

func unpack(raw []byte) []int16 {
	speech := make([]int16, len(raw)/2)
	_, _ = binary.Decode(raw, le, speech)
	return speech
}

func TestFilesWrittenBySoxReadAsSoxReadsThem(t *testing.T) {
	for _, kind := range []string{
		"-r 8000 -c 1 -b 16", "-r 8000 -c 1 -e a-law", "-r 8000 -c 2 -e mu-law", "-r 6000 -c 1 -b 16",
		"-r 11025 -c 1 -b 8", "-r 16000 -c 1 -b 16 -B", "-r 22050 -c 2 -b 16", "-r 32000 -c 1 -b 32",
		"-r 44100 -c 2 -b 24", "-r 48000 -c 6 -b 16", "-r 48000 -c 2 -e float -b 32", "-r 96000 -c 1 -e float -b 64",
	} {
		t.Run(kind, func(t *testing.T) {
			file := sox(t, nil, "-n "+kind+" -t wav - synth 0.5 sine 300-2400 sine 700 gain -6")
			want := unpack(sox(t, file, "-t wav - "+rawSpeech+" -"))
			got, err := Read(bytes.NewReader(file))
			if err != nil || len(got) != len(want) {
				t.Fatalf("got %d samples, %v; want %d", len(got), err, len(want))
			}
			difference := make([]int16, len(got))
			for i := range got {
				difference[i] = got[i] - want[i]
			}
			if margin := level(want) - level(difference); margin < 55 {
				t.Errorf("the difference is only %.1f dB below the signal", margin)
			}
		})
	}
}

func TestG711AgreesWithSox(t *testing.T) {
	codes := make([]byte, 256)
	for i := range codes {
		codes[i] = byte(i)
	}
	var samples []int16
	for s := math.MinInt16; s <= math.MaxInt16; s++ {
		samples = append(samples, int16(s))
	}
	for law, kind := range map[Law]string{ALaw: "-t al -r 8000 -c 1", MuLaw: "-t ul -r 8000 -c 1"} {
		if want := unpack(sox(t, codes, kind+" - "+rawSpeech+" -")); !slices.Equal(law.Decode(codes), want) {
			t.Errorf("%s decodes differently", law)
		}
		// SoX rounds to 13 or 14 bits first where G.191 truncates, which moves each step by up to 4.
		got, want := law.Decode(law.Encode(samples)), law.Decode(sox(t, pack(samples), rawSpeech+" - "+kind+" -"))
		for i := range samples {
			if !slices.Contains(want[max(0, i-4):min(len(want), i+5)], got[i]) {
				t.Fatalf("%s: %d comes back as %d, from SoX as %d", law, samples[i], got[i], want[i])
			}
		}
	}
}

func TestSoxReadsARecordingBeforeAndAfterItIsClosed(t *testing.T) {
	path, want := filepath.Join(t.TempDir(), "heard.wav"), Sweep(300, time.Second)
	recording, err := Record(path)
	if err != nil {
		t.Fatal(err)
	}
	for part := range slices.Chunk(want, 160) {
		if err := recording.Write(part); err != nil {
			t.Fatal(err)
		}
	}
	check := func(when string) {
		if got := unpack(sox(t, nil, "", path, "-t", "raw", "-L", "-")); !slices.Equal(got, want) {
			t.Errorf("%s: SoX reads other speech, %d samples of %d", when, len(got), len(want))
		}
		if got, err := ReadFile(path); !slices.Equal(got, want) {
			t.Errorf("%s: ReadFile gives other speech, %v", when, err)
		}
	}
	check("open")
	if err := recording.Close(); err != nil {
		t.Fatal(err)
	}
	check("closed")
	if got, err := exec.CommandContext(t.Context(), "sox", "--info", "-D", path).Output(); string(got) != "1.000000\n" {
		t.Errorf("the header says %q seconds, %v", got, err)
	}
}
