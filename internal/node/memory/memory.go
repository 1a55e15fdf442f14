// Package memory keeps the process within the memory that it may use. It learns the
// limit, paces Go's collector beneath it, and says when there is no room for new work.
//
// limit.go and cgroup.go read what the kernel allows, heap.go reads what Go holds,
// policy.go decides from those, and the Watcher here does so again as they change.
package memory

import (
	"context"
	"log/slog"
	"math"
	"os"
	"runtime"
	"runtime/debug"
	"sync"
	"sync/atomic"
	"time"
)

// Watcher follows the process's memory. The collector's settings are the
// process's too, so there should be only one. Its methods are for any goroutine.
type Watcher struct {
	log      *slog.Logger
	limits   *limits
	operator operator

	pressure            atomic.Int32
	limit, budget, held atomic.Int64 // for metrics

	failing bool // the limits could not be read the last time
	bound   bound
	pressed time.Time // when the pressure was last found to be no lower than it is
	stop    func()
}

// operator is what the environment has set, which stays as it is.
type operator struct {
	percent, softLimit bool
	ceiling            int64 // GOMEMLIMIT, or no limit
}

// Watch takes over the collector's settings until Close, but for those that GOGC and GOMEMLIMIT have set.
func Watch(log *slog.Logger) *Watcher { return watch(log, "/") }

func watch(log *slog.Logger, root string) *Watcher {
	before := readHeap()
	w := &Watcher{
		log: log, limits: &limits{root: root}, bound: unbounded,
		operator: operator{percent: os.Getenv("GOGC") != "", softLimit: os.Getenv("GOMEMLIMIT") != "", ceiling: math.MaxInt64},
	}
	if w.operator.softLimit {
		w.operator.ceiling = before.softLimit
	}
	w.adjust(before)

	ctx, cancel := context.WithCancel(context.Background())
	var running sync.WaitGroup
	running.Go(func() { w.run(ctx) })
	w.stop = func() {
		cancel()
		running.Wait()
		debug.SetGCPercent(before.percent)
		debug.SetMemoryLimit(before.softLimit)
	}
	return w
}

// Close gives the collector its earlier settings back.
func (w *Watcher) Close() { w.stop() }

// Short is true while there is no room for new work.
func (w *Watcher) Short() bool { return pressure(w.pressure.Load()) >= short }

// Exhausted is true while there is no room for emergency calls either.
func (w *Watcher) Exhausted() bool { return pressure(w.pressure.Load()) == exhausted }

// run looks after each collection, since only that tells what is live, and in between for the kernel's part.
func (w *Watcher) run(ctx context.Context) {
	collected := make(chan struct{}, 1)
	afterEachCollection(ctx, collected)
	timer := time.NewTimer(shortestPause)
	defer timer.Stop()
	for last, lastCollected := readHeap(), time.Now(); ; {
		select {
		case <-ctx.Done():
			return
		case <-collected:
		case <-timer.C:
		}
		now := readHeap()
		if now.collections == last.collections && w.Short() && time.Since(lastCollected) >= now.recount() {
			runtime.GC()
			now = readHeap()
		}
		if now.collections != last.collections {
			lastCollected = time.Now()
		}
		b := w.adjust(now)
		timer.Reset(b.pause(now, last, pressure(w.pressure.Load())))
		last = now
	}
}

// adjust sets the collector and the pressure by what the kernel allows now.
func (w *Watcher) adjust(h heap) budget {
	w.readLimits(h)
	b := newBudget(w.bound.room, w.operator.ceiling)
	if !w.operator.softLimit {
		debug.SetMemoryLimit(b.size)
	}
	if percent := b.percent(h); !w.operator.percent && percent != h.percent {
		debug.SetGCPercent(percent)
	}
	w.budget.Store(b.size)
	w.held.Store(h.held())

	w.setPressure(b, h)
	return b
}

func (w *Watcher) setPressure(b budget, h heap) {
	was := pressure(w.pressure.Load())
	now := b.pressure(h, was)
	if now < was && time.Since(w.pressed) < calm {
		return
	}
	if w.pressed = time.Now(); now != was {
		w.pressure.Store(int32(now))
		level, message := now.news()
		w.log.Log(context.Background(), level, message, "held_mib", h.held()/mib, "budget_mib", b.size/mib)
	}
}

// readLimits keeps the last bound for as long as it can read no other, as when descriptors have run out.
func (w *Watcher) readLimits(h heap) {
	now, err := w.limits.read(h.mapped)
	if err != nil && !w.failing {
		w.log.Warn("cannot read the memory limit", "error", err)
	}
	if w.failing = err != nil; w.failing && w.bound != unbounded {
		return
	}
	if now.limit != w.bound.limit {
		w.log.Info("memory limit", "limit_mib", now.limit/mib, "from", now.source, "budget_mib", newBudget(now.room, w.operator.ceiling).size/mib)
	}
	w.bound = now
	w.limit.Store(now.limit)
}

func (p pressure) news() (slog.Level, string) {
	switch p {
	case short:
		return slog.LevelWarn, "memory is short; new work is refused"
	case exhausted:
		return slog.LevelError, "memory is exhausted; emergency calls are refused too"
	default:
		return slog.LevelInfo, "there is memory for new work again"
	}
}
