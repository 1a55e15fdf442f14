package testenv

import (
	"bytes"
	"fmt"
	"net/netip"
	"os"
	"os/exec"
	"path/filepath"
	"strings"
	"testing"
	"time"

	"github.com/pocedge/pocedge/internal/observe/capture"
)

// Datagram is one UDP packet of a capture.
type Datagram = capture.Datagram

// Fields holds what tshark found in one packet, by field name. An absent field
// is empty, and the values of a repeated one are joined by commas.
type Fields map[string]string

// Decode has tshark read each payload as a protocol such as "rtcp", "rtp" or "sip".
func Decode(t testing.TB, protocol string, payloads [][]byte, fields ...string) []Fields {
	t.Helper()
	from, to := netip.MustParseAddrPort("192.0.2.1:40000"), netip.MustParseAddrPort("192.0.2.2:40002")
	datagrams := make([]Datagram, len(payloads))
	for i, payload := range payloads {
		datagrams[i] = Datagram{At: time.UnixMilli(int64(20 * i)), From: from, To: to, Payload: payload}
	}
	options := []string{"-d", fmt.Sprintf("udp.port==%d,%s", to.Port(), protocol)}
	packets := ReadFields(t, WritePcap(t, datagrams), options, fields...)
	if len(packets) != len(payloads) {
		t.Fatalf("tshark read %d packets of %d", len(packets), len(payloads))
	}
	return packets
}

// ReadFields has tshark read a capture, with further options such as -d, -o or -Y.
func ReadFields(t testing.TB, pcap string, options []string, fields ...string) []Fields {
	t.Helper()
	// Not the default, since a value may hold a tab.
	const separator = "\x1f"
	args := append([]string{"-T", "fields", "-E", "separator=" + separator}, options...)
	for _, field := range fields {
		args = append(args, "-e", field)
	}
	var packets []Fields
	for line := range strings.Lines(Tshark(t, pcap, args...)) {
		values := strings.Split(strings.TrimSuffix(line, "\n"), separator)
		if len(values) != len(fields) {
			t.Fatalf("tshark gave %q for the fields %q", line, fields)
		}
		packet := Fields{}
		for i, field := range fields {
			packet[field] = values[i]
		}
		packets = append(packets, packet)
	}
	return packets
}

// Tshark runs tshark on a capture, without name resolution or the user's preferences.
func Tshark(t testing.TB, pcap string, args ...string) string {
	t.Helper()
	cmd := exec.Command(NeedProgram(t, "tshark"), append([]string{"-n", "-r", pcap}, args...)...)
	cmd.Env = append(os.Environ(), "WIRESHARK_CONFIG_DIR="+t.TempDir(), "LC_ALL=C.UTF-8", "TZ=UTC")
	var stderr bytes.Buffer
	cmd.Stderr = &stderr
	output, err := cmd.Output()
	if err != nil {
		t.Fatalf("%s: %v\n%s", cmd, err, &stderr)
	}
	return string(output)
}

// WritePcap writes a capture that lasts as long as the test, and returns its path.
func WritePcap(t testing.TB, datagrams []Datagram) string {
	t.Helper()
	file, err := capture.Marshal(datagrams)
	must(t, err)
	path := filepath.Join(t.TempDir(), "capture.pcap")
	must(t, os.WriteFile(path, file, 0o600))
	return path
}
