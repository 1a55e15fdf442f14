package trace

import (
	"bytes"
	"testing"

	"github.com/pocedge/pocedge/internal/observe/ladder"
)

func FuzzFloorIn(f *testing.F) {
	f.Add([]byte("\x80\xc9\x00\x01ssrc\x82\xcc\x00\x07ssrcPoC1\xff\xff\xff\xff\x01\x07sip:b@c\x02\x03Bob\x00\x00"))
	f.Fuzz(func(t *testing.T, data []byte) {
		if message := floorIn(data); message != nil && (!bytes.Contains(bytes.ToLower(data), []byte("poc1")) || ladder.FloorLabel(message) == "") {
			t.Errorf("%x is shown as %q", data, ladder.FloorLabel(message))
		}
	})
}
