package edge

import (
	"strings"
	"testing"

	"github.com/pocedge/pocedge/internal/edge/admission"
	"github.com/pocedge/pocedge/sip"
)

func TestAStandingDialogGoesOnButCannotGrowWhileMemoryIsShort(t *testing.T) {
	r := newRig(t)
	a := r.handset(ann, 2).open()
	update := func(padding int, want sip.Status) {
		t.Helper()
		a.dialog.Send(sip.Update, a.description, "Subject: "+strings.Repeat("x", padding)).Gets(want)
	}
	var memory gauge
	r.edge.loop.Do(func() { r.edge.memory = &memory })
	update(9000, sip.StatusOK)
	memory.short.Store(true)
	update(9000, sip.StatusServiceUnavailable)
	update(3000, sip.StatusOK)
	memory.exhausted.Store(true)
	update(3000, sip.StatusServiceUnavailable)
	update(1, sip.StatusOK)
	r.hits(admission.LimitMemory, 2)
	a.bye()
}
