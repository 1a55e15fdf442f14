package bench

import (
	"context"
	"errors"
	"time"

	"github.com/pocedge/pocedge/internal/lab/bench/rig"
)

// Settled is how long after the last request every SIP transaction has ended (RFC 3261, 64 T1).
const Settled = 34 * time.Second

// Server is what takes a benchmark's calls.
type Server string

// The servers.
const (
	Edge          Server = "pocedge"
	EdgeWithStore Server = "pocedge+store"
	Kamailio      Server = "kamailio+rtpengine"
)

func (s Server) edgeOptions(program string, descriptors uint64) rig.EdgeOptions {
	return rig.EdgeOptions{Program: program, Mode: "auto", Store: s == EdgeWithStore, Descriptors: descriptors}
}

// usedByEach returns what each rig used while f ran, and how long that was.
func usedByEach(rigs []*rig.Rig, f func() error) (used []time.Duration, elapsed time.Duration, _ error) {
	used = make([]time.Duration, len(rigs))
	add := func(sign time.Duration) error {
		for i, r := range rigs {
			sofar, err := r.Used()
			if err != nil {
				return err
			}
			used[i] += sign * sofar
		}
		return nil
	}
	start := time.Now()
	err := errors.Join(add(-1), f(), add(1))
	return used, time.Since(start), err
}

func usedDuring(r *rig.Rig, f func() error) (time.Duration, error) {
	used, _, err := usedByEach([]*rig.Rig{r}, f)
	return used[0], err
}

// awaitQuiet waits until the server uses less than a tenth of its core, or has had time enough to.
// One that keeps many handsets' NAT bindings open never does.
func awaitQuiet(ctx context.Context, r *rig.Rig) error {
	const glance, patience = 50 * time.Millisecond, 10 * time.Second
	for deadline := time.Now().Add(patience); time.Now().Before(deadline); {
		used, err := usedDuring(r, func() error { return sleep(ctx, glance) })
		if err != nil || used < glance/10 {
			return err
		}
	}
	return nil
}
