package hep

import (
	"encoding/json"
	"testing"
)

func FuzzReport(f *testing.F) {
	f.Add(append([]byte{0x81, 0xc9, 0, 7}, make([]byte, 28)...))
	f.Add(append([]byte{0x81, 0xc8, 0, 12}, make([]byte, 48)...))
	f.Fuzz(func(t *testing.T, compound []byte) {
		var r report
		if encoded := reportJSON(compound); encoded != nil && (json.Unmarshal(encoded, &r) != nil || r.Count != int(compound[0]&0x1f)) {
			t.Errorf("%x is reported as %s", compound, encoded)
		}
	})
}
