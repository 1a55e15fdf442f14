package deploy

import (
	"context"
	"os/exec"
	"testing"
	"time"

	"github.com/pocedge/pocedge/internal/lab/audio"
	"github.com/pocedge/pocedge/internal/lab/handset"
	"github.com/pocedge/pocedge/internal/testkit/testenv"
	"github.com/pocedge/pocedge/sip"
)

// wire gives an edge the addresses 192.0.2.1 and 198.51.100.1, and returns the
// host of its handsets. A controller listens at 198.51.100.10:5060.
func wire(t *testing.T, edge *testenv.Host) (handsets *testenv.Host) {
	handsets, core := testenv.NewHost(t), testenv.NewHost(t)
	testenv.Join(t, edge.End("access", "192.0.2.1/24"), handsets.End("eth0", "192.0.2.7/24"))
	testenv.Join(t, edge.End("core", "198.51.100.1/24"), core.End("eth0", "198.51.100.10/24"))
	core.Run(exec.Command(testenv.Binary(t), "controller", "--sip", "udp://198.51.100.10:5060", "--t2", "10m")).Await("listening")
	return handsets
}

// talk has ann call bob through the edge of wire, and talk until hangUp,
// which fails the test unless bob has heard one burst without a gap.
func talk(t *testing.T, handsets *testenv.Host) (hangUp func()) {
	open := func(user sip.URI) (*handset.Handset, *handset.Session) {
		edge, err := handset.ParseEdge("192.0.2.1")
		must(t, err)
		phone, sessions, err := handset.Plan{Sessions: []handset.Preferences{{}}, Config: handset.Config{
			Edge: edge, User: sip.Address{URI: user}, Password: "secret", Factory: "sip:factory@poc.example", Within: handsets.Do,
		}}.Open(t.Context())
		must(t, err)
		return phone, sessions[0]
	}
	await := func(phone *handset.Handset, kind handset.Kind) handset.Event {
		ctx, cancel := context.WithTimeout(t.Context(), testenv.Patience)
		defer cancel()
		for {
			event, err := phone.Next(ctx)
			must(t, err)
			if t.Log(event); event.Kind == kind {
				return event
			}
		}
	}
	ann, session := open("sip:ann@poc.example")
	bob, _ := open("sip:bob@poc.example")
	must(t, session.Call(handset.Target{"sip:bob@poc.example"}, audio.Sweep(440, 5*time.Minute)))
	await(ann, handset.Granted)
	await(bob, handset.Taken)
	return func() {
		session.Release()
		spoken, heard := await(ann, handset.Spoke).Burst, await(bob, handset.Heard).Burst
		const overtaken = 5 // Release may reach the controller before the last packets do
		if heard.Lost() > 0 || len(heard.Packets) < max(1, len(spoken.Packets)-overtaken) {
			t.Errorf("bob heard %d of %d packets", len(heard.Packets), len(spoken.Packets))
		}
		must(t, session.Leave(t.Context()))
		await(bob, handset.Ended)
		must(t, ann.Close())
		must(t, bob.Close())
	}
}
