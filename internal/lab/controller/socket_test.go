package controller

import (
	"testing"

	"github.com/pocedge/pocedge/internal/testkit/testenv"
)

func TestMediaForAnAbsentParticipantIsDroppedAndNotWaitedFor(t *testing.T) {
	conn, absent := testenv.Unheard(t)
	s := &socket{server: &Controller{drops: map[DropReason]int{}}, conn: conn}
	go func() {
		for range 100 {
			s.send(RTP, make([]byte, 1000), absent)
		}
	}()
	testenv.Eventually(t, "drops", func() bool { return s.server.Drops()[dropUnsent] > 50 })
}
