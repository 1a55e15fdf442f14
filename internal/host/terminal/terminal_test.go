package terminal

import (
	"bytes"
	"encoding/json"
	"testing"
)

func TestJSONKeepsTheTextAndCannotWorkATerminal(t *testing.T) {
	const name = "Zoë 李\x1b[2J\u009b\x7f\u202e\U000e0041"
	var line bytes.Buffer
	var back string
	if err := WriteJSON(&line, name); err != nil || json.Unmarshal(line.Bytes(), &back) != nil || back != name {
		t.Fatalf("%q came back as %q, %v", name, back, err)
	}
	if want := `"Zoë 李\u001b[2J\u009b\u007f\u202e\udb40\udc41"` + "\n"; line.String() != want {
		t.Errorf("got %q, want %q", &line, want)
	}
}
