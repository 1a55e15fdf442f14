package cluster

import (
	"context"
	"maps"
	"net/netip"
	"slices"
	"time"

	"github.com/pocedge/pocedge/internal/node/store"
	"github.com/pocedge/pocedge/sip"
)

const (
	lookupTimeout = 500 * time.Millisecond
	// refillTime is how long the nodes may take to refill a Redis that has come back.
	refillTime = 30 * time.Second
)

// Find returns the nodes to try for a user who goes by one of these names: those
// that have a record, the one that wrote it last first. While the directory is
// away or being refilled, every other node is worth a try.
func (n *Node) Find(ctx context.Context, names []sip.URI) (nodes []sip.Endpoint) {
	err := n.status.failure()
	if err == nil {
		nodes, err = n.lookUp(ctx, names)
	}
	n.status.update(func(s *status) {
		switch {
		case len(nodes) > 0:
			s.found++
		case err == nil && time.Since(s.recovered) > refillTime:
			s.missing++
		default:
			s.guessed++
			nodes = slices.Collect(maps.Keys(s.peers))
		}
	})
	return nodes
}

func (n *Node) lookUp(ctx context.Context, names []sip.URI) (nodes []sip.Endpoint, err error) {
	ctx, cancel := context.WithTimeout(ctx, lookupTimeout)
	defer cancel()
	for _, name := range names {
		holders, err := n.keys.client.ZRevRange(ctx, keyPrefix+store.UserPrefix+string(name), 0, -1).Result()
		if err != nil || len(holders) > 0 {
			return endpoints(holders), err
		}
	}
	return nil, nil
}

func endpoints(names []string) (nodes []sip.Endpoint) {
	for _, name := range names {
		if node, err := sip.ParseEndpoint(name); err == nil {
			nodes = append(nodes, node)
		}
	}
	return nodes
}

// IsPeer reports whether an address is that of another node.
func (n *Node) IsPeer(address netip.Addr) bool {
	n.status.mu.Lock()
	defer n.status.mu.Unlock()
	for peer := range n.status.peers {
		if peer.Addr.Addr() == address {
			return true
		}
	}
	return false
}

// updatePeers notes the nodes that Redis names. The others are forgotten only once it can be believed.
func (n *Node) updatePeers(names []string) {
	now := time.Now()
	n.status.update(func(s *status) {
		if s.peers == nil {
			s.peers = map[sip.Endpoint]time.Time{}
		}
		for _, node := range endpoints(names) {
			if node.String() != n.keys.node {
				s.peers[node] = now
			}
		}
		if len(names) > 0 && s.redisErr == nil && now.Sub(s.recovered) > refillTime {
			maps.DeleteFunc(s.peers, func(_ sip.Endpoint, seen time.Time) bool { return seen != now })
		}
	})
}
