package rig

import (
	"context"
	"errors"
	"net"
	"net/netip"
	"time"

	"github.com/pocedge/pocedge/internal/lab/bench/crowd"
	"github.com/pocedge/pocedge/internal/lab/bench/traffic"
	"github.com/pocedge/pocedge/sip"
)

// Crew is the members of a group, and their controlling server.
type Crew struct {
	rig              *Rig
	handsets, server *crowd.Party
	members          []crowd.Member
}

// NewCrew plays count members. With sessions each opens one, and the server invites it by its user's name.
// Without, the server invites it at its address, which spares a proxy the look-up.
func (r *Rig) NewCrew(ctx context.Context, count int, sessions bool) (c *Crew, err error) {
	c = &Crew{rig: r, members: make([]crowd.Member, count)}
	c.handsets, c.server, err = r.parties(func() (*crowd.Party, error) { return crowd.ListenForBursts(SIPPort, MediaPort, FloorPort) })
	if err != nil {
		return nil, err
	}
	for i := range c.members {
		const firstPort = 10000
		port := uint16(firstPort + 4*i) // RTP, RTCP, the floor, and one to stay even
		c.members[i] = crowd.Member{User: User(i), Target: User(i), Media: port, Floor: port + 2}
		if !sessions {
			c.members[i].Target = sip.NewURI(userName(i), Handset(i).String())
		}
	}
	if sessions {
		err = crowd.Each(ctx, count, func(ctx context.Context, i int) error {
			_, err := OpenSession(ctx, c.handsets, i)
			return err
		})
	}
	return c, err
}

// NewCall prepares a call to all members.
func (c *Crew) NewCall() *crowd.GroupCall {
	call := c.server.NewGroupCall(CoreHost, EdgeCore, Group, c.members)
	c.handsets.Watch(func(handset netip.Addr, joined bool) {
		if i := handsetIndex(handset); i < len(c.members) {
			call.Told(i, joined)
		}
	})
	return call
}

// Talker sends one burst to a crew, and hears it for them.
type Talker struct {
	crew      *Crew
	listeners *traffic.Listeners
	generator *traffic.Generator
}

// NewTalker comes before the call, so that nothing slow lies between the last answer and Taken.
func (c *Crew) NewTalker() (t *Talker, err error) {
	r, t := c.rig, &Talker{crew: c}
	ingress, err := r.Edge.Netlink().LinkByName(r.ingress)
	if err != nil {
		return nil, err
	}
	if err := onDevice(r.Access, hostDevice, func(device *net.Interface) (err error) {
		t.listeners, err = traffic.Listen(device.Index, Handset(0), MediaPort, FloorPort)
		return err
	}); err != nil {
		return nil, err
	}
	if err := onDevice(r.Core, hostDevice, func(device *net.Interface) (err error) {
		t.generator, err = traffic.OnDevice(device, ingress.Attrs().HardwareAddr, nil, nil)
		return err
	}); err != nil {
		return nil, errors.Join(err, t.listeners.Close())
	}
	return t, nil
}

// Close frees the devices for the next talker.
func (t *Talker) Close() error { return errors.Join(t.generator.Close(), t.listeners.Close()) }

// Talk sends a burst to the members that are connected. It returns when all of it has come, or nothing more does.
func (t *Talker) Talk(ctx context.Context, burst traffic.Burst, outcomes []crowd.Outcome) (traffic.Spoken, traffic.Heard, error) {
	var to []traffic.Recipient
	for i, o := range outcomes {
		if m := t.crew.members[i]; o.Connected > 0 {
			to = append(to, traffic.Recipient{
				Member: i,
				Media:  traffic.Path{From: netip.AddrPortFrom(CoreHost, m.Media), To: o.Media},
				Floor:  traffic.Path{From: netip.AddrPortFrom(CoreHost, m.Floor), To: o.Floor},
			})
		}
	}
	if err := t.crew.rig.steerToCore(true); err != nil {
		return traffic.Spoken{}, traffic.Heard{}, err
	}
	spoken, err := t.generator.Talk(ctx, burst, to)
	if err == nil {
		err = t.awaitArrival(ctx, uint64(len(to)*(1+burst.Packets())))
	}
	heard, heardErr := t.listeners.Heard(len(outcomes))
	return spoken, heard, errors.Join(err, heardErr, t.crew.rig.steerToCore(false))
}

func (t *Talker) awaitArrival(ctx context.Context, want uint64) error {
	const patience = time.Second
	for before, since := uint64(0), time.Now(); time.Since(since) < patience && ctx.Err() == nil; time.Sleep(10 * time.Millisecond) {
		arrived, err := t.listeners.Arrived()
		if err != nil || arrived >= want {
			return err
		}
		if arrived > before {
			before, since = arrived, time.Now()
		}
	}
	return context.Cause(ctx)
}
