package sip

import (
	"log/slog"
	"testing"

	sipgo "github.com/emiago/sipgo/sip"
)

// This is what sipgo's timer does, on a goroutine of its own, when the process has stalled for 200 ms.
func TestSipgosOwnTryingSendsNothing(t *testing.T) {
	tx := sipgo.NewServerTx("", stub(Invite, UDP), &txConn{}, slog.New(slog.DiscardHandler)) // with no agent to send by
	defer tx.Terminate()
	if err := tx.Init(); err != nil {
		t.Fatal(err)
	}
	if err := tx.Respond(sipgo.NewResponseFromRequest(tx.Origin(), int(StatusTrying), "Trying", nil)); err != nil {
		t.Error(err)
	}
}
