package survival

import (
	"encoding/json"
	"math"
	"math/rand/v2"
	"os"
	"path/filepath"
	"strings"
	"syscall"
	"testing"
	"time"

	"github.com/pocedge/pocedge/internal/testkit/kerneltest"
)

const kills = 50

func TestNothingIsLostToKills(t *testing.T) {
	t.Parallel()
	today := released(t)
	each(t, kernelModes, func(l *lab) { l.killUnderCalls(today) })
}

func TestNothingIsLostToKillsBetweenVersions(t *testing.T) {
	t.Parallel()
	today, next := released(t), kerneltest.BuildNext(t, "./cmd/pocedge")
	each(t, kernelModes, func(l *lab) {
		if log := l.killUnderCalls(today, next); strings.Count(log, "migrated=true") < kills/2 {
			l.Errorf("too few starts migrated the maps:\n%s", log)
		}
	})
}

// killUnderCalls starts the binaries in turn, kills each at a random moment, and returns their logs.
func (l *lab) killUnderCalls(binaries ...string) (log string) {
	l.binary = binaries[0]
	l.configure(settings{"timers.t15": "200ms", "timers.t16": "200ms", "timers.attempts": "100", "charging.file": filepath.Join(l.TempDir(), "charges")})
	began := time.Now()
	l.start()
	startTakes := time.Since(began)

	onDemand, err := l.subscriber().callOnDemand()
	must(l, err)
	fromSession := l.standingCall()
	l.awaitKernel(onDemand)
	l.awaitKernel(fromSession)
	first, second := l.talk(onDemand), l.talk(fromSession)
	crowd := l.crowd(6, math.MaxInt, true)

	random := rand.New(rand.NewPCG(*seed, 0))
	within := func(d time.Duration) { time.Sleep(time.Duration(random.Int64N(int64(d)))) }
	kill := func() {
		l.stop(syscall.SIGKILL)
		log += l.edge.Output()
	}
	for i := 1; i <= kills && crowd.failed.Err() == nil; i++ {
		for before := crowd.completed.Load(); crowd.completed.Load() == before && crowd.failed.Err() == nil; {
			within(5 * time.Millisecond)
		}
		within(20 * time.Millisecond)
		kill()
		if l.binary = binaries[i%len(binaries)]; i%5 == 0 { // and once more, while it takes over
			l.launch()
			within(startTakes)
			kill()
		}
		l.start()
	}

	crowd.left.Store(0)
	crowd.finish(1)
	packets := first() + second()
	for _, c := range []call{onDemand, fromSession} {
		l.awaitKernel(c)
		must(l, c.works())
		must(l, c.hangUp())
	}
	must(l, fromSession.access.bye())
	l.awaitEmpty()
	l.stop(syscall.SIGTERM)
	l.expectChargedOnce(int(crowd.completed.Load()) + 2)
	l.Logf("%d kills: %d sessions, %d calls completed and %d interrupted while being set up, %d packets in standing calls",
		l.restarts.Load()-1, len(crowd.standing)+len(crowd.ended), crowd.completed.Load(), crowd.interrupted.Load(), packets)
	return log
}

func (l *lab) expectChargedOnce(calls int) {
	text, err := os.ReadFile(l.settings["charging.file"])
	must(l, err)
	charged := map[string]bool{}
	for line := range strings.Lines(string(text)) {
		var record struct{ ID string }
		if err := json.Unmarshal([]byte(line), &record); err != nil || charged[record.ID] {
			l.Errorf("a charging record is repeated or broken (%v): %s", err, line)
		}
		charged[record.ID] = true
	}
	if len(charged) < calls { // calls that were interrupted have records too
		l.Errorf("%d calls were charged of %d", len(charged), calls)
	}
}
