// Package cluster keeps a node's records in Redis, decides which process owns
// them, and finds the node of a user. docs/contributing/state.md has the rules.
//
// A node is a set of floating addresses and the sessions on them. Which host has
// the addresses is keepalived's decision; the lease only makes sure that one
// process writes, even while two hosts believe that they have them.
package cluster

import (
	"context"
	"crypto/tls"
	"errors"
	"fmt"
	"log/slog"
	"time"

	"github.com/redis/go-redis/v9"

	"github.com/pocedge/pocedge/internal/config"
)

const (
	// renewInterval is how often an owner renews its lease, and a standby follows it.
	renewInterval = 200 * time.Millisecond
	// syncWindow is how long after a renewal writes are synchronous: a change reaches Redis before
	// any peer hears of it. Whoever takes over within it knows that the records are whole.
	syncWindow = time.Second
	// leaseTimeout is the silence after which an owner counts as gone by those who
	// have no fresh word from keepalived.
	leaseTimeout = 3 * time.Second
	// Holding the addresses for splitBrainAfter after being fenced shows that the two
	// keepaliveds do not hear each other. The host then stays out for splitBrainPause.
	splitBrainAfter, splitBrainPause = 1500 * time.Millisecond, time.Minute
)

// Node is one process's view of its node. Run and Take are for one
// goroutine; the rest may be called from any.
type Node struct {
	keys    keyspace
	log     *slog.Logger
	replica replica // the term's, while there is one
	highest serial  // of the fencing numbers and versions seen
	status  status
}

// Open connects to Redis. A server that is away is no error, but one that refuses the settings is.
func Open(c config.Config, log *slog.Logger) (*Node, error) {
	client, err := connect(c.State.Redis)
	if err != nil {
		return nil, fmt.Errorf("state.redis.%w", err)
	}
	n := &Node{keys: keyspace{client, c.Node().String(), &clock{}}, log: log}
	_, err = n.keys.readLease()
	if _, distrusted := errors.AsType[*tls.CertificateVerificationError](err); distrusted || redis.IsAuthError(err) || redis.IsPermissionError(err) || isNewer(err) {
		return nil, errors.Join(fmt.Errorf("state.redis: %w", err), client.Close())
	}
	n.report(err)
	return n, nil
}

// Close closes the connections. A term must be closed first.
func (n *Node) Close() error { return n.keys.client.Close() }

// Addresses tell whether the node's floating addresses are this host's.
type Addresses interface {
	// Held also returns a channel that is closed when the answer changes.
	Held() (held bool, changed <-chan struct{})
}

// Run stands by, and calls serve whenever this process owns the node, until ctx
// ends or serve fails. serve must return once the term is Lost or ctx has ended.
func (n *Node) Run(ctx context.Context, addresses Addresses, serve func(*Term) error) error {
	// fencedSince is since when this process has been fenced though it holds the
	// addresses. To take the lease back would start a duel.
	var fencedSince time.Time
	for ctx.Err() == nil {
		held, changed := addresses.Held()
		if !held && !fencedSince.IsZero() {
			if time.Since(fencedSince) < splitBrainAfter { // keepalived has settled it by itself
				n.reportFenced(0)
			}
			fencedSince = time.Time{}
		}
		if held && fencedSince.IsZero() {
			if t, err := n.Take(); err == nil {
				if fenced, err := t.serve(changed, serve); err != nil {
					return err
				} else if fenced {
					fencedSince = time.Now()
				}
				continue
			}
		} else if l, err := n.follow(); err == nil && l.expired() {
			if n.reportFenced(0); !fencedSince.IsZero() {
				fencedSince = time.Time{}
				continue
			}
		} else if !fencedSince.IsZero() {
			n.reportFenced(splitBrainPause)
		}
		select {
		case <-ctx.Done():
		case <-changed:
		case <-time.After(renewInterval):
		}
	}
	return nil
}

// reportFenced has Detail say "fenced" for a while, on which keepalived gives up the addresses.
func (n *Node) reportFenced(period time.Duration) {
	n.status.update(func(s *status) { s.fencedUntil = time.Now().Add(period) })
}

func (n *Node) follow() (lease, error) {
	l, err := n.keys.readLease()
	if err == nil {
		n.highest = max(n.highest, l.fence, l.version)
		err = n.replica.follow(n.keys, l)
	}
	if err == nil {
		n.replica.checked = time.Now()
	} else if isNewer(err) { // the copy can only grow stale, and must not be served if Redis goes away
		n.replica = replica{}
	}
	n.status.update(func(s *status) { s.fence, s.records = max(s.fence, l.fence), n.replica.records.count() })
	n.report(err)
	return l, err
}

// Take makes this process the owner, whoever was before. While Redis is away it
// does so on its copy of the records, and fails if it has none.
func (n *Node) Take() (*Term, error) {
	fence, before, err := n.claim()
	if err == nil {
		err = n.replica.follow(n.keys, before)
	}
	switch n.report(err); {
	case err == nil:
		n.replica.checked = time.Now()
		return n.begin(fence, before), nil
	case isNewer(err):
		n.replica = replica{}
	case n.replica.records != nil:
		return n.begin(0, lease{}), nil
	}
	return nil, err
}

func (n *Node) claim() (serial, lease, error) {
	fence, before, err := n.keys.claim(n.highest)
	n.highest = max(n.highest, fence)
	return fence, before, err
}
