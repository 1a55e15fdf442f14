package charging

import (
	"bytes"
	"compress/gzip"
	"fmt"
	"io"
	"log/slog"
	"os"
	"os/exec"
	"path/filepath"
	"slices"
	"strings"
	"testing"
	"testing/synctest"
	"time"

	"github.com/pocedge/pocedge/internal/admin/api"
	"github.com/pocedge/pocedge/internal/testkit/testenv"
)

func must(t *testing.T, err error) {
	t.Helper()
	if err != nil {
		t.Fatal(err)
	}
}

func records(ids string) (all []Record) {
	for id := range strings.FieldsSeq(ids) {
		all = append(all, NewRecord(api.Call{ID: id, Ended: time.Now()}, "edge-1"))
	}
	return all
}

func newFile(t *testing.T) *file { return &file{path: filepath.Join(t.TempDir(), "calls.jsonl")} }

func open(t *testing.T, path string) *Writer {
	w, err := start(path, slog.New(slog.DiscardHandler), 0) // with no pause, so that many writes meet a rotation
	must(t, err)
	w.Notify(func() {})
	t.Cleanup(func() { w.Close() })
	return w
}

// held returns the ids in every file of a directory, sorted.
func held(t *testing.T, path string) string {
	t.Helper()
	var ids []string
	paths, _ := filepath.Glob(filepath.Join(filepath.Dir(path), "*"))
	for _, path := range paths {
		text, err := os.ReadFile(path)
		must(t, err)
		if strings.HasSuffix(path, ".gz") {
			plain, err := gzip.NewReader(bytes.NewReader(text))
			must(t, err)
			text, err = io.ReadAll(plain)
			must(t, err)
		}
		for line := range bytes.Lines(text) {
			record, err := Parse(line)
			must(t, err)
			ids = append(ids, record.ID)
		}
	}
	slices.Sort(ids)
	return strings.Join(ids, " ")
}

func holds(t *testing.T, path, want string) {
	t.Helper()
	if got := held(t, path); got != want {
		t.Errorf("the files hold %q, want %q", got, want)
	}
}

// logrotate returns a function that rotates a file with the real program.
func logrotate(t *testing.T, path, options string) func() {
	program, dir := testenv.NeedProgram(t, "logrotate"), t.TempDir()
	rules := fmt.Sprintf("%s {\nrotate 1000\nmissingok\n%s\n}\n", path, strings.ReplaceAll(options, ",", "\n"))
	must(t, os.WriteFile(filepath.Join(dir, "rules"), []byte(rules), 0o600))
	must(t, os.Chmod(filepath.Dir(path), 0o700))
	return func() {
		if output, err := exec.Command(program, "-f", "-s", filepath.Join(dir, "state"), filepath.Join(dir, "rules")).CombinedOutput(); err != nil {
			t.Errorf("logrotate: %v: %s", err, output)
		}
	}
}

func TestAReplayWritesOnlyWhatNoRotationHolds(t *testing.T) {
	for _, options := range []string{"nocreate", "create,compress", "copytruncate", "copytruncate,compress,dateext", "extension .jsonl"} {
		t.Run(options, func(t *testing.T) {
			f := newFile(t)
			must(t, f.write(records("a b"), false))
			logrotate(t, f.path, options)()
			must(t, (&file{path: f.path}).write(records("c"), false))
			w := open(t, f.path)
			w.Replay(records("b c d")...)
			must(t, w.Close())
			holds(t, f.path, "a b c d")
			if got := fmt.Sprint(w.Written()); got != "[b c d]" {
				t.Errorf("written: %s", got)
			}
		})
	}
}

func TestWhatFallsBetweenCopyAndTruncateIsWrittenAgain(t *testing.T) {
	for _, before := range []string{"", "a b "} {
		f := newFile(t)
		must(t, f.append(records(before)))
		copied, err := os.ReadFile(f.path)
		must(t, err)
		must(t, os.WriteFile(f.path+".1", copied, 0o600))
		must(t, f.write(records("c"), false))
		must(t, os.Truncate(f.path, 0))
		must(t, f.write(records("d"), false))
		holds(t, f.path, before+"c d")
	}
}

func TestAFileThatWasTakenAwayIsNotWrittenAgain(t *testing.T) {
	f := newFile(t)
	must(t, f.write(records("a"), false))
	must(t, os.Rename(f.path, f.path+".1"))
	must(t, f.write(records("b"), false))
	must(t, os.Rename(f.path, filepath.Join(t.TempDir(), "collected")))
	must(t, f.write(records("c"), false))
	holds(t, f.path, "a c")
}

func TestNothingIsLostOrDoubledWhileLogrotateRuns(t *testing.T) {
	for _, options := range []string{"create,compress,delaycompress", "copytruncate,compress,delaycompress"} {
		t.Run(options, func(t *testing.T) {
			path := newFile(t).path
			w, rotate := open(t, path), logrotate(t, path, options)
			var want []string
			add := func() {
				want = append(want, fmt.Sprintf("%06d", len(want)))
				w.Append(records(want[len(want)-1])...)
				testenv.Eventually(t, "the record", func() bool { return w.Stats().Pending == 0 })
			}
			for range 8 {
				done := make(chan struct{})
				go func() {
					defer close(done)
					rotate()
				}()
				for rotating := true; rotating; add() {
					select {
					case <-done:
						rotating = false
					default:
						want = append(want, fmt.Sprintf("%06d", len(want)))
						w.Append(records(want[len(want)-1])...)
					}
				}
			}
			must(t, w.Close())
			holds(t, path, strings.Join(want, " "))
		})
	}
}

func TestHalfALineIsMended(t *testing.T) {
	whole := records("b")[0].Line
	for _, cut := range []int{1, 9, len(whole) - 1, len(whole)} {
		f := newFile(t)
		must(t, os.WriteFile(f.path, slices.Concat(records("a")[0].Line, []byte("\n"), whole[:cut]), 0o600))
		must(t, f.write(records("b"), true))
		holds(t, f.path, "a b")
	}
}

func TestRecordsWaitForAFileThatCannotBeWritten(t *testing.T) {
	path := newFile(t).path
	w, dir := open(t, path), filepath.Dir(path)
	must(t, os.Rename(dir, dir+".away"))
	waiting := records("a b")
	w.Append(waiting...)
	testenv.Eventually(t, "the failure", func() bool { return w.Stats() == Stats{Pending: 2, PendingBytes: sizeOf(waiting), Failing: true} })
	must(t, os.Rename(dir+".away", dir))
	testenv.Eventually(t, "the recovery", func() bool { return w.Stats() == Stats{Written: 2} })
	holds(t, path, "a b")

	for _, bad := range []string{dir, filepath.Join(dir, "missing", "calls"), os.DevNull} {
		if _, err := Open(bad, nil); err == nil || !strings.Contains(err.Error(), "charging.file") {
			t.Errorf("%s: got %v, want the key named", bad, err)
		}
	}
}

func TestCallsThatEndCloseTogetherShareAWrite(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		w, err := Open(newFile(t).path, nil)
		must(t, err)
		defer w.Close()
		writes := 0
		w.Notify(func() { writes++ })
		for _, r := range records("a b c d") {
			w.Append(r)
			synctest.Wait()
		}
		holds(t, w.file.path, "a")
		time.Sleep(gatherFor)
		synctest.Wait()
		if holds(t, w.file.path, "a b c d"); writes != 2 {
			t.Errorf("%d writes", writes)
		}
	})
}

func TestWhatIsKeptForARotationIsBounded(t *testing.T) {
	f := newFile(t)
	must(t, f.write(slices.Repeat([]Record{{Line: make([]byte, maxRecent/4)}}, 5), false))
	must(t, f.write(nil, false))
	if len(f.recent) != 4 {
		t.Errorf("%d records are kept", len(f.recent))
	}
}
