package e2e

import (
	"bytes"
	"encoding/binary"
	"fmt"
	"math"
	"math/cmplx"
	"os"
	"os/exec"
	"path/filepath"
	"slices"
	"strings"
	"syscall"
	"testing"

	"github.com/pocedge/pocedge/internal/testkit/testenv"
)

const (
	sampleRate = 8000
	pitch      = 440
)

const baresipConfig = `
module_path /usr/lib/baresip/modules
net_interface 192.0.2.2
sip_listen 192.0.2.2:5070
sip_cafile %[2]s
audio_source aufile,%[1]s/tone.wav
audio_player aubridge,nowhere
audio_alert aubridge,nowhere
snd_path %[1]s
module g711.so
module aufile.so
module aubridge.so
module sndfile.so
module_tmp account.so
module_app menu.so
`

// baresip logs in, says a tone to the server, which sends each packet back, and must hear the tone.
func TestBaresipLogsInAndIsHeardBothWays(t *testing.T) {
	each(t, []string{"udp/calls", "tls/calls", "udp/answers", "tls/answers"}, func(l *lab, name string) {
		t := l.t
		transport, role, _ := strings.Cut(name, "/")
		certificate, key := testenv.Certificate(t, "192.0.2.1", "poc.example")
		changes := standAlone(t)
		changes["access.sip"] = "[udp://192.0.2.1:5060, tls://192.0.2.1:5061]"
		changes["access.tls"] = fmt.Sprintf("{certificate: %q, key: %q}", certificate, key)
		l.serve(changes)
		l.stream(l.core, 7100, func(packet []byte) *string { return new(string(packet)) })

		folder := t.TempDir()
		port := map[string]int{"udp": 5060, "tls": 5061}[transport]
		writeFile(t, folder, "config", fmt.Sprintf(baresipConfig, folder, certificate))
		writeFile(t, folder, "accounts", fmt.Sprintf(
			`<sip:ann@poc.example;transport=%s>;auth_pass="%s";outbound="sip:192.0.2.1:%d;transport=%[1]s";answermode=auto;audio_codecs=PCMA`+"\n",
			transport, password, port))
		writeFile(t, folder, "tone.wav", toneWAV(t, int(2*testenv.Patience.Seconds())))
		cmd := exec.Command(testenv.NeedProgram(t, "baresip"), "-4", "-s", "-f", folder)

		var server *sipp
		if role == "calls" {
			server = l.play(l.core, "phone")
			cmd.Args = append(cmd.Args, "-e", "/dial sip:team@poc.example")
		}
		phone := l.handset.Run(cmd)
		phone.Await(fmt.Sprintf("{0/%s/v4} 200 OK", strings.ToUpper(transport)))
		if role == "answers" {
			server = l.play(l.core, "phone-incoming")
		}
		l.await("half a second of the tone to come back", func() bool { return toneHeard(t, folder) >= sampleRate/2 })

		if role == "calls" {
			phone.Signal(syscall.SIGTERM) // it hangs up first
		} else {
			server.pass("talking")
		}
		l.finish(server)
	})
}

func toneWAV(t *testing.T, seconds int) string {
	samples := make([]int16, seconds*sampleRate)
	for i := range samples {
		samples[i] = int16(8000 * math.Sin(2*math.Pi*pitch*float64(i)/sampleRate))
	}
	var file bytes.Buffer
	for _, field := range []any{
		[]byte("RIFF"), uint32(36 + 2*len(samples)), []byte("WAVEfmt "), uint32(16),
		[]uint16{1, 1}, []uint32{sampleRate, 2 * sampleRate}, []uint16{2, 16}, // PCM, mono, 16 bits
		[]byte("data"), uint32(2 * len(samples)), samples,
	} {
		must(t, binary.Write(&file, binary.LittleEndian, field))
	}
	return file.String()
}

// toneHeard counts the samples that baresip has decoded, in the blocks where the tone is loud and nearly pure.
func toneHeard(t *testing.T, folder string) (samples int) {
	const header, block = 44, 160
	dumps, err := filepath.Glob(filepath.Join(folder, "*-dec.wav"))
	must(t, err)
	for _, dump := range dumps {
		data, err := os.ReadFile(dump)
		must(t, err)
		for chunk := range slices.Chunk(data[min(header, len(data)):], 2*block) {
			var atPitch complex128
			var energy float64
			for i := range len(chunk) / 2 {
				sample := float64(int16(binary.LittleEndian.Uint16(chunk[2*i:])))
				atPitch += cmplx.Rect(sample, 2*math.Pi*pitch*float64(i)/sampleRate)
				energy += sample * sample
			}
			if energy > block*1e6 && 2*math.Pow(cmplx.Abs(atPitch), 2)/block > 0.9*energy {
				samples += block
			}
		}
	}
	return samples
}
