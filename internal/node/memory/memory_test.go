package memory

import (
	"log/slog"
	"os"
	"path/filepath"
	"regexp"
	"runtime"
	"runtime/debug"
	"strings"
	"testing"
	"time"

	"github.com/pocedge/pocedge/internal/testkit/testenv"
)

func container(t *testing.T, limitMiB int) (root string) {
	t.Setenv("GOGC", "")
	t.Setenv("GOMEMLIMIT", "")
	return machine(t, files{"cg/memory.max": inMiB(limitMiB), "cg/memory.high": "max", "cg/memory.current": "0", "cg/memory.stat": ""})
}

func TestTheWatcherFollowsTheHeapAndRecoversWithoutLoad(t *testing.T) {
	before := readHeap()
	var log strings.Builder
	w := watch(slog.New(slog.NewTextHandler(&log, nil)), container(t, 200))
	if now := readHeap(); now.softLimit != 180*mib || now.percent <= 100 || w.Short() {
		t.Errorf("at the start: %+v, short: %t", now, w.Short())
	}
	load := make([]byte, 125*mib)
	testenv.Eventually(t, "memory to be short", w.Short)
	if percent := readHeap().percent; percent > 50 || w.Exhausted() {
		t.Errorf("under load: %d percent, exhausted: %t", percent, w.Exhausted())
	}
	runtime.KeepAlive(load)
	testenv.Eventually(t, "the recovery", func() bool { return !w.Short() })
	w.Close()
	logged(t, &log, "memory limit", "memory is short; new work is refused", "there is memory for new work again")
	if now := readHeap(); now.percent != before.percent || now.softLimit != before.softLimit {
		t.Errorf("the settings were %+v and are left as %+v", before, now)
	}
}

func logged(t *testing.T, log *strings.Builder, want ...string) {
	t.Helper()
	got := regexp.MustCompile(`(?m)^.*msg="(.*?)".*$`).ReplaceAllString(log.String(), "$1")
	if got != strings.Join(want, "\n")+"\n" {
		t.Errorf("got\n%swant %q", log, want)
	}
}

// stopped is a Watcher that looks only when the test says so.
func stopped(t *testing.T, root string) (*Watcher, *strings.Builder) {
	log, before := &strings.Builder{}, readHeap()
	w := watch(slog.New(slog.NewTextHandler(log, nil)), root)
	w.Close()
	t.Cleanup(func() {
		debug.SetGCPercent(before.percent)
		debug.SetMemoryLimit(before.softLimit)
	})
	return w, log
}

func TestALimitThatChangesOrCannotBeRead(t *testing.T) {
	root, h := container(t, 1000), heap{live: 400 * mib}
	w, log := stopped(t, root)
	look := func(want pressure, softLimit int64) {
		t.Helper()
		if w.adjust(h); pressure(w.pressure.Load()) != want || readHeap().softLimit != softLimit*mib {
			t.Fatalf("pressure %d and %+v after\n%s", w.pressure.Load(), readHeap(), log)
		}
	}
	look(ample, 900)
	files{"cg/memory.max": inMiB(500)}.write(t, root)
	look(exhausted, 450)
	must(t, os.Remove(filepath.Join(root, "cg/memory.current")))
	look(exhausted, 450)
	look(exhausted, 450)
	files{"cg/memory.max": inMiB(2000), "cg/memory.current": "0"}.write(t, root)
	w.pressed = time.Now().Add(time.Hour)
	look(exhausted, 1800)
	w.pressed = time.Now().Add(-calm)
	look(ample, 1800)
	logged(t, log, "memory limit", "memory limit", "memory is exhausted; emergency calls are refused too",
		"cannot read the memory limit", "memory limit", "there is memory for new work again")
}

func TestTheOperatorsSettingsStay(t *testing.T) {
	root := container(t, 1000)
	t.Setenv("GOGC", "77")
	t.Setenv("GOMEMLIMIT", "500MiB")
	defer debug.SetGCPercent(debug.SetGCPercent(77)) // as the runtime does at its start
	defer debug.SetMemoryLimit(debug.SetMemoryLimit(500 * mib))
	w, _ := stopped(t, root)
	w.adjust(heap{live: 350 * mib})
	if now := readHeap(); now.percent != 77 || now.softLimit != 500*mib || !w.Short() {
		t.Errorf("%+v, short: %t", now, w.Short())
	}
}

func TestEachCollectionIsSignalled(t *testing.T) {
	collected := make(chan struct{}, 1)
	afterEachCollection(t.Context(), collected)
	for range 3 {
		runtime.GC()
		testenv.Eventually(t, "a signal", func() bool { return len(collected) > 0 })
		<-collected
	}
}
