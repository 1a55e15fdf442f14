package edge

import (
	"testing"

	"github.com/pocedge/pocedge/sip"
)

func TestA200WhoseAckDiedWithTheProcessIsAcknowledged(t *testing.T) {
	r := newRig(t, withStore)
	a, server := r.handset(ann, 2).open(), r.party(r.server, bob)
	a.refer("<"+bob+">", noNotify).Gets(sip.StatusAccepted)
	invite := server.answer(focus)
	r.crash(0)
	invite.ReplyAs("stranger", sip.StatusOK, server.description, focus)
	r.server.Quiet()
	invite.Reply(sip.StatusOK, server.description, focus)
	equal(t, "the CSeq of the ACK", r.server.Expect("ACK").Has("tag=peer").CSeq, invite.CSeq)
	a.talks(server)
}
