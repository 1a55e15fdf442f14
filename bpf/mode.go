package bpf

import (
	"fmt"
	"slices"
	"strings"
)

// Mode is where packets are forwarded.
type Mode uint8

// The modes.
const (
	Auto Mode = iota // the best that the interfaces and the privilege allow
	XDP              // in the driver
	TCX              // at traffic control ingress
	Off              // in user space
)

var modeNames = []string{Auto: "auto", XDP: "xdp", TCX: "tcx", Off: "off"}

func (m Mode) String() string {
	if int(m) >= len(modeNames) {
		return fmt.Sprintf("Mode(%d)", uint8(m))
	}
	return modeNames[m]
}

// MarshalText implements encoding.TextMarshaler.
func (m Mode) MarshalText() ([]byte, error) { return []byte(m.String()), nil }

// UnmarshalText reads a mode's name in any letter case.
func (m *Mode) UnmarshalText(text []byte) error {
	i := slices.Index(modeNames, strings.ToLower(strings.TrimSpace(string(text))))
	if i < 0 {
		return fmt.Errorf("expected auto, xdp, tcx or off, not %q", text)
	}
	*m = Mode(i)
	return nil
}
