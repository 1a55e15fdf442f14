package crowd

import (
	"context"
	"fmt"
	"net/netip"
	"time"

	"github.com/pocedge/pocedge/tbcp"
)

// arrival is a kind of floor message at one of a party's addresses.
type arrival struct {
	at      netip.Addr
	message tbcp.Type
}

// Time calls cause, and returns how long it then took for a floor message to reach one of the party's addresses.
func (p *Party) Time(ctx context.Context, at netip.Addr, message tbcp.Type, cause func() error) (time.Duration, error) {
	heard, forget := expect(p, p.heard, arrival{at, message})
	defer forget()
	start := time.Now()
	if err := cause(); err != nil {
		return 0, err
	}
	select {
	case when := <-heard:
		return when.Sub(start), nil
	case <-time.After(waitTimeout):
		return 0, fmt.Errorf("no %v reached %s", message, at)
	case <-ctx.Done():
		return 0, context.Cause(ctx)
	}
}

// SendFloor sends a floor message in the dialog's call.
func (d *Dialog) SendFloor(message tbcp.Message) error {
	return d.party.sendFloor(message, d.local, d.Floor)
}

// KeepAlive shows the peer where the floor line's messages come from.
func (d *Dialog) KeepAlive() error { return d.party.floor.send([]byte{0}, d.local, d.Floor) }

func (p *Party) sendFloor(message tbcp.Message, from netip.Addr, to netip.AddrPort) error {
	packet, err := tbcp.Marshal(1, message)
	if err != nil {
		return err
	}
	return p.floor.send(packet, from, to)
}

func (p *Party) takeFloor(data []byte, local netip.Addr, peer netip.AddrPort) {
	now := time.Now()
	_, message, err := tbcp.Unmarshal(data)
	if err != nil {
		return
	}
	kind := message.Type()
	if kind == tbcp.TypeConnect || kind == tbcp.TypeDisconnect {
		p.tell(local, kind == tbcp.TypeConnect)
		_ = p.sendFloor(tbcp.Ack{Of: kind}, local, peer) // the edge will repeat its message
	}
	deliver(p, p.heard, arrival{local, kind}, now)
}
