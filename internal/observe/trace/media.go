package trace

import (
	"encoding/binary"
	"fmt"
	"maps"
	"net/netip"
	"slices"
	"time"

	"github.com/pion/rtp"

	"github.com/pocedge/pocedge/internal/admin/api"
	"github.com/pocedge/pocedge/internal/observe/ladder"
	"github.com/pocedge/pocedge/proxy"
	"github.com/pocedge/pocedge/sip"
	"github.com/pocedge/pocedge/tbcp"
)

const (
	// burstGap without RTP ends a burst. It is longer than the pauses of AMR's comfort noise.
	burstGap  = 500 * time.Millisecond
	maxBursts = 256 // at once, whatever SSRCs a peer makes up
)

type stream struct {
	from, to netip.AddrPort
	ssrc     uint32
}

// burst is a run of RTP on one side of the edge.
type burst struct {
	first           api.Event
	last            time.Time
	packets, kernel int
}

func (f *feed) seeDatagram(c proxy.Captured) {
	event := api.Event{
		Time: c.At.UTC(), Kind: api.Media, Label: "datagram",
		Source: c.From, Destination: c.To, Transport: string(sip.UDP), Data: c.Data, Kernel: c.Kernel,
	}
	if event.From, event.To = ends(c.Side, c.Sent); c.Length > len(c.Data) {
		event.Length = c.Length
	}
	f.mu.Lock()
	defer f.mu.Unlock()
	var header rtp.Header
	if isRTCP(c.Data) {
		event.Label = "RTCP"
		if message := floorIn(c.Data); message != nil {
			event.Kind, event.Label = api.Floor, ladder.FloorLabel(message)
		}
	} else if size, err := header.Unmarshal(c.Data); err == nil && header.Version == 2 {
		if event.Label = "RTP"; size < len(c.Data) { // else a keep-alive
			f.seeRTP(event, header)
		}
	}
	f.publish(event)
}

// isRTCP follows RFC 5761 section 4.
func isRTCP(data []byte) bool {
	return len(data) >= 4 && data[0]>>6 == 2 && data[1] >= 192 && data[1] <= 223
}

// floorIn returns the first floor message of a compound packet, or nil.
func floorIn(data []byte) tbcp.Message {
	for isRTCP(data) {
		size := min(len(data), 4+4*int(binary.BigEndian.Uint16(data[2:])))
		if _, message, err := tbcp.Unmarshal(data[:size]); err == nil {
			return message
		}
		data = data[size:]
	}
	return nil
}

func (f *feed) seeRTP(packet api.Event, header rtp.Header) {
	key := stream{packet.Source, packet.Destination, header.SSRC}
	b := f.bursts[key]
	if b == nil {
		if len(f.bursts) == maxBursts {
			return
		}
		b = &burst{first: packet}
		b.first.Kind, b.first.Label = api.Burst, fmt.Sprintf("RTP begins, type %d", header.PayloadType)
		b.first.Data, b.first.Length = nil, 0
		f.bursts[key] = b
		f.publish(b.first)
	}
	b.last = packet.Time
	if b.packets++; packet.Kernel {
		b.kernel++
	}
}

// endBursts ends those that have been silent since a time, in the order that they began.
func (f *feed) endBursts(since time.Time) {
	inOrder := func(a, b stream) int { return f.bursts[a].first.Time.Compare(f.bursts[b].first.Time) }
	for _, key := range slices.SortedFunc(maps.Keys(f.bursts), inOrder) {
		b := f.bursts[key]
		if b.last.After(since) {
			continue
		}
		delete(f.bursts, key)
		end := b.first
		end.Time, end.Packets, end.Kernel = b.last, b.packets, b.kernel > 0
		end.Label = fmt.Sprintf("%s, %.1f s, %d in kernel", count(b.packets, "packet"), b.last.Sub(b.first.Time).Seconds(), b.kernel)
		f.publish(end)
	}
}
