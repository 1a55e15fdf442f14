package handset

import (
	"sync/atomic"
	"testing"

	"github.com/pocedge/pocedge/internal/testkit/testenv"
)

func TestSpeechForAnAbsentEdgeIsNotWaitedFor(t *testing.T) {
	conn, absent := testenv.Unheard(t)
	p := &port{conn: conn, tap: func(Datagram) {}}
	var done atomic.Bool
	go func() {
		for range 100 {
			p.send(make([]byte, 1000), absent)
		}
		done.Store(true)
	}()
	testenv.Eventually(t, "the sending to end", done.Load)
}
