package proxy

import "sync/atomic"

// Stats is what the relay has done, and what it has open.
type Stats struct {
	KernelPackets uint64 // RTP
	UserPackets   uint64 // RTP, RTCP and floor messages

	// Drops includes the kernel's. Punts are packets that the kernel left to user space.
	// Both hold every reason, at zero too.
	Drops, Punts map[string]uint64

	// Sockets are those that legs have. Others stay open for half a minute after their last leg.
	Sockets, Legs, KernelFlows int
	// UserFlows should be forwarded by the kernel and are not: its table is full, or it has no way to send them.
	UserFlows int
}

type dropReason uint8

const (
	notDropped dropReason = iota
	dropStranger
	dropStale
	dropMalformed
	dropTooLarge
	dropKeepAlive
	dropPayloadType
	dropNoCall
	dropNoRoute
	dropPaused
	dropGate
	dropLate
	dropEdgeOwned
	dropHoldLimit
	dropOverflow
	dropSendFailed
	dropObserverBusy
	dropRateLimit
	dropFloorLimit
	dropMode
	dropReasons
)

var dropNames = [dropReasons]string{
	dropStranger:     "stranger",
	dropStale:        "stale_source",
	dropMalformed:    "malformed",
	dropTooLarge:     "too_large",
	dropKeepAlive:    "keepalive",
	dropPayloadType:  "payload_type",
	dropNoCall:       "no_call",
	dropNoRoute:      "no_route",
	dropPaused:       "paused",
	dropGate:         "gate",
	dropLate:         "late",
	dropEdgeOwned:    "edge_owned",
	dropHoldLimit:    "hold_limit",
	dropOverflow:     "socket_overflow",
	dropSendFailed:   "send_failed",
	dropObserverBusy: "observer_busy",
	dropRateLimit:    "rate_limit",
	dropFloorLimit:   "floor_limit",
	dropMode:         "mode",
}

type counts struct {
	relayed  atomic.Uint64
	noFlow   atomic.Uint64 // RTP relayed here because the kernel forwarder had no rule for it
	drops    [dropReasons]atomic.Uint64
	legs     atomic.Int64
	stranded atomic.Int64 // flows whose rule the kernel did not take
}

func (c *counts) drop(reason dropReason) { c.drops[reason].Add(1) }

// Stats returns the totals since New.
func (r *Relay) Stats() Stats {
	kernel := r.kernel.Stats()
	stats := Stats{
		KernelPackets: kernel.Forwarded, UserPackets: r.counts.relayed.Load(),
		Drops: kernel.Drops, Punts: kernel.Punts,
		Sockets: int(r.allocator.inUse.Load()), KernelFlows: kernel.Flows,
		UserFlows: int(r.counts.stranded.Load()) + kernel.Stranded,
	}
	stats.Punts["no_flow"] = r.counts.noFlow.Load()
	for reason := notDropped + 1; reason < dropReasons; reason++ {
		stats.Drops[dropNames[reason]] += r.counts.drops[reason].Load()
	}
	if !r.closed.Load() {
		stats.Legs = int(r.counts.legs.Load())
	}
	return stats
}
