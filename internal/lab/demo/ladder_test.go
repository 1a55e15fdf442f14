package demo

import (
	"strings"
	"testing"
	"time"

	"github.com/google/go-cmp/cmp"
)

func TestLadderDrawsALossThatFollowsWhatWasLeftOut(t *testing.T) {
	var out strings.Builder
	l := diagram{out: &out, leftOut: map[speechAt]bool{}}
	l.add(row{kind: speechRow, label: "Ann's speech", from: controllerColumn, to: edgeColumn})
	l.add(row{kind: speechRow, label: "Ann's speech", from: controllerColumn, to: 1, lost: true})
	shows(t, out.String(), "speech, left out", "speech, lost")
}

func TestLadderDrawsSpeechOnlyWhereItsFateChanges(t *testing.T) {
	const ann, carol = 0, 2
	var out strings.Builder
	l := diagram{out: &out, leftOut: map[speechAt]bool{}}
	for i, packet := range []struct {
		to           column
		first, again bool
	}{{to: carol, first: true}, {to: carol}, {to: edgeColumn}, {to: edgeColumn}, {to: carol, again: true}, {to: carol}} {
		at := time.Unix(1, 0).Add(time.Duration(i) * 20 * time.Millisecond)
		l.add(row{at: at, kind: speechRow, label: "Ann's speech", from: ann, to: controllerColumn, begins: packet.first})
		l.add(row{at: at, kind: speechRow, label: "Ann's speech", from: controllerColumn, to: packet.to, begins: packet.first || packet.again})
	}
	want := `
 0.00    ╞══════════════ Ann's speech ════════════════════╪═════════════════════════════►│
         │     │     │◄═ Ann's speech ════════════════════╪══════════════════════════════╡
 0.04    │     │     │                                    │×═ Ann's speech, left out ════╡
 0.08    │     │     │◄═ Ann's speech ════════════════════╪══════════════════════════════╡
`
	if diff := cmp.Diff(want, "\n"+out.String()); diff != "" {
		t.Error(diff)
	}
}
