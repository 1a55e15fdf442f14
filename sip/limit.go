package sip

import (
	"errors"
	"net/netip"
)

// Limit names a bound that input went past, for counting.
type Limit string

// The limits of this package.
const (
	LimitMessageSize    Limit = "message_size"
	LimitBodyParts      Limit = "body_parts"
	LimitXMLDepth       Limit = "xml_depth"
	LimitListLength     Limit = "list_length"
	LimitMediaLines     Limit = "media_lines"
	LimitConnections    Limit = "connections"
	LimitSlowConnection Limit = "slow_connection"
)

// Past marks a refusal as caused by a limit.
func (r *Refusal) Past(limit Limit) *Refusal {
	r.Limit = limit
	return r
}

// Source returns the unit that limits per source apply to: an IPv4 address, or
// an IPv6 /64, since one subscriber has a whole one.
func Source(addr netip.Addr) netip.Addr {
	if addr.Is6() {
		return netip.PrefixFrom(addr, 64).Masked().Addr()
	}
	return addr
}

// badInput is a 400 for a fault in some part of a message, unless err knows its own status.
func badInput(part string, err error) error {
	if refusal, ok := errors.AsType[*Refusal](err); ok {
		return refusal
	}
	return Refuse(StatusBadRequest, "bad %s: %v", part, err)
}

func (a *Agent) limited(limit Limit) {
	if a.config.Limited != nil && limit != "" {
		a.config.Limited(limit)
	}
}

func (a *Agent) affords(bytes int) bool { return a.config.Affords == nil || a.config.Affords(bytes) }

// admitStream counts an accepted connection, and reports whether there is room for it.
func (a *Agent) admitStream(remote netip.Addr) bool {
	a.mu.Lock()
	defer a.mu.Unlock()
	source, most := Source(remote), a.streamConfig
	if most.Max > 0 && a.acceptedInAll >= most.Max || most.MaxPerSource > 0 && a.accepted[source] >= most.MaxPerSource {
		return false
	}
	a.accepted[source]++
	a.acceptedInAll++
	return true
}

func (a *Agent) releaseStream(remote netip.Addr) {
	a.mu.Lock()
	defer a.mu.Unlock()
	a.acceptedInAll--
	source := Source(remote)
	if a.accepted[source]--; a.accepted[source] == 0 {
		delete(a.accepted, source)
	}
}

// What the answers of RespondOnce may take, in bytes.
const (
	dismissedTrustedRoom = 32 << 20
	dismissedOthersRoom  = 4 << 20
)

// Transactions returns how many transactions the agent remembers.
func (a *Agent) Transactions() int {
	return len(a.unanswered) + len(a.answered.entries) + len(a.clients) + len(a.invited.entries) + len(a.completed.entries)
}

// TransactionBytes returns about how much memory they take.
func (a *Agent) TransactionBytes() int {
	return a.held + a.answered.size + a.invited.size + a.completed.size
}

// size returns about how many bytes a request and its transaction take, parsed and as text.
func (r *Request) size() int {
	const fixed, perHeader, perVia = 768, 32, 80
	size := fixed + perHeader*cap(r.Headers) + perVia*cap(r.vias) + len(r.Body)
	text := len(r.URI) + len(r.CallID)
	for _, party := range []*Address{&r.From, &r.To} {
		text += len(party.Name) + len(party.URI) + len(party.Params)
	}
	for _, header := range r.Headers {
		text += len(header.Name) + len(header.Value)
	}
	for _, hop := range r.vias {
		text += len(hop.transport) + len(hop.sentBy) + len(hop.params)
	}
	return size + 2*text
}
