package bpf

import (
	"testing"
	"unsafe"

	"github.com/cilium/ebpf"

	"github.com/pocedge/pocedge/internal/testkit/testenv"
)

func TestObjectsMatchSource(t *testing.T) { testenv.CheckObjects(t, "forwarder.go") }

func TestStateHasTheKernelsLayout(t *testing.T) {
	var ours State
	var theirs forwardState
	for name, pair := range map[string][2]uintptr{
		"size":         {unsafe.Sizeof(ours), unsafe.Sizeof(theirs)},
		"packets":      {unsafe.Offsetof(ours.Packets), unsafe.Offsetof(theirs.Packets)},
		"bytes":        {unsafe.Offsetof(ours.Bytes), unsafe.Offsetof(theirs.Bytes)},
		"seen":         {unsafe.Offsetof(ours.Seen), unsafe.Offsetof(theirs.Seen)},
		"waiting":      {unsafe.Offsetof(ours.waiting), unsafe.Offsetof(theirs.Waiting)},
		"ssrc":         {unsafe.Offsetof(ours.SSRC), unsafe.Offsetof(theirs.Ssrc)},
		"sequence":     {unsafe.Offsetof(ours.Sequence), unsafe.Offsetof(theirs.Sequence)},
		"gate":         {unsafe.Offsetof(ours.gate), unsafe.Offsetof(theirs.Gate)},
		"talker_count": {unsafe.Offsetof(ours.TalkerCount), unsafe.Offsetof(theirs.TalkerCount)},
		"talkers":      {unsafe.Offsetof(ours.Talkers), unsafe.Offsetof(theirs.Talkers)},
		"booked":       {unsafe.Offsetof(ours.Booked), unsafe.Offsetof(theirs.Booked)},
		"id":           {unsafe.Offsetof(ours.id), unsafe.Offsetof(theirs.Id)},
		"heard":        {unsafe.Offsetof(ours.heard), unsafe.Offsetof(theirs.Heard)},
	} {
		if pair[0] != pair[1] {
			t.Errorf("%s: %d in Go, %d in C", name, pair[0], pair[1])
		}
	}
}

func TestRulesAndStatesFillWholeCacheLines(t *testing.T) {
	if rule, state := unsafe.Sizeof(forwardRule{}), unsafe.Sizeof(forwardState{}); rule%64 != 0 || state%64 != 0 {
		t.Errorf("a rule has %d bytes and a state %d", rule, state)
	}
}

func must(t testing.TB, err error) {
	t.Helper()
	if err != nil {
		t.Fatal(err)
	}
}

// Verifiers differ between kernels, and all of them give up at a million.
func TestProgramsLeaveTheVerifierRoom(t *testing.T) {
	b := newBench(t)
	for _, program := range []*ebpf.Program{b.objects.ForwardXdp, b.objects.ForwardTcx} {
		info, err := program.Info()
		must(t, err)
		walked, _ := info.VerifiedInstructions()
		t.Logf("%s: %d instructions walked", info.Name, walked)
		if walked > 150_000 {
			t.Fail()
		}
	}
}
