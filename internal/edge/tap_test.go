package edge

import (
	"context"
	"fmt"
	"slices"
	"strings"
	"sync"
	"testing"

	"github.com/pocedge/pocedge/internal/admin/api"
	"github.com/pocedge/pocedge/internal/testkit/testenv"
	"github.com/pocedge/pocedge/sip"
	"github.com/pocedge/pocedge/tbcp"
)

// tracer is an operator's running trace.
type tracer struct {
	rig  *rig
	stop func()

	mu     sync.Mutex
	events []api.Event
}

func (r *rig) trace(user string, media bool) *tracer {
	ctx, cancel := context.WithCancel(r.Context())
	var running sync.WaitGroup
	tr := &tracer{rig: r, stop: func() {
		cancel()
		running.Wait()
	}}
	r.Cleanup(tr.stop)
	running.Go(func() {
		err := r.edge.Trace(ctx, user, media, func(e api.Event, _ bool) error {
			tr.mu.Lock()
			defer tr.mu.Unlock()
			tr.events = append(tr.events, e)
			return nil
		})
		if err != nil {
			r.Error(err)
		}
	})
	tr.shows("edge>edge tracing")
	return tr
}

func (tr *tracer) seen() []api.Event {
	tr.mu.Lock()
	defer tr.mu.Unlock()
	return slices.Clone(tr.events)
}

func (tr *tracer) shows(texts ...string) {
	tr.rig.Helper()
	for _, text := range texts {
		testenv.Eventually(tr.rig, "the trace to show "+text, func() bool { return strings.Contains(rungs(tr.seen()), text) })
	}
}

func TestATraceFollowsAUserWhoHasNoSessionYet(t *testing.T) {
	r := newRig(t)
	tr := r.trace("ann", false)
	a := r.handset(ann, 2).open("Privacy: id", `Authorization: Digest username="ann", response="5ec2e75ec2e75ec2e7"`)
	server := a.callOut()
	a.tells(server, tbcp.Request{})
	a.talks(server)
	server.bye()
	tr.shows("access>edge INVITE", "edge>access 200 OK (INVITE)", "access>edge REFER", "edge>core INVITE", "core>edge 200 OK (INVITE)",
		"edge>access Connect", "access>edge Ack", "access>edge Request", "edge>core Request", "core>edge BYE", "edge>access Disconnect",
		"access>edge RTP begins, type 8", "edge>access RTP begins", "edge>core 1 packet, 0.0 s, 0 in kernel")
	for _, e := range tr.seen() {
		if e.Kind == api.Media || strings.Contains(string(e.Data), "5ec2e75ec2e7") {
			t.Errorf("the trace holds speech or a credential: %q", e.Data)
		}
	}
}

func TestATraceShowsNoOtherUsersHalfOfACall(t *testing.T) {
	r := newRig(t)
	a, b := r.handset(ann, 2).open(), r.handset(bob, 3).open()
	tr := r.trace(bob, true)
	server := a.callIn() // from Bob, says the server
	a.talks(server)
	server.bye()
	a.refer("<" + bob + ">")
	r.server.Expect("INVITE")
	b.Write("INVITE sip:x SIP/2.0\r\nFrom: <" + bob + "\r\n\r\n")
	b.bye()
	tr.shows("edge>access 200 OK (BYE)")
	equal(t, "the trace", rungs(tr.seen()[1:]), "\naccess>edge not SIP\naccess>edge BYE\nedge>access 200 OK (BYE)")
}

func TestTwoOperatorsTraceAStandingCall(t *testing.T) {
	eachCall(t, func(r *rig, a, server *party) {
		first, second := r.trace(ann, true), r.trace("ann@poc.example", true)
		a.talks(server)
		first.shows("edge>access RTP\n", "edge>core RTP")
		first.stop()
		server.tells(a, tbcp.Idle{})
		server.dialog.Send(sip.Options, "").Gets(sip.StatusOK)
		second.shows("edge>access Idle", "core>edge OPTIONS")
		second.stop()
		equal(r, "traces", r.edge.observer.Traces(), 0)
	})
}

func TestTracesAreLimitedAndEndWithTheEdge(t *testing.T) {
	r := newRig(t)
	for i := range 16 {
		r.trace(fmt.Sprint("user", i), false)
	}
	equal(t, "one more", fmt.Sprint(r.edge.Trace(t.Context(), ann, false, nil)), "16 traces are running, which is the limit")
	check(t, r.edge.Close())
	testenv.Eventually(t, "the traces to end", func() bool { return r.edge.observer.Traces() == 0 })
}

func TestATraceShowsThePortsOfAnIdleSession(t *testing.T) {
	r := newRig(t)
	early := r.trace(bob, false)
	a, b := r.handset(ann, 2).open(), r.handset(bob, 3).open()
	for p, tr := range map[*party]*tracer{a: r.trace(ann, false), b: early} {
		p.send(tbcp.Request{})
		tr.shows("access>edge Request")
	}
}
