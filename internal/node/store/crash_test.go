package store

import (
	"bufio"
	"bytes"
	"errors"
	"fmt"
	"maps"
	"math/rand/v2"
	"os"
	"os/exec"
	"path/filepath"
	"strconv"
	"strings"
	"testing"

	"go.etcd.io/bbolt"
)

// tight has a checkpoint every few writes, and verifies every tree in the background.
var tight = limits{checkpoint: 4 * block, pace: 8 * block, refuse: 1 << 30}

// nthWrite is one of an endless series, in which records come, go, and change their kind.
// Now and then a write is larger than a checkpoint's batch.
func nthWrite(n int) Changes {
	random := rand.New(rand.NewPCG(uint64(n), 0))
	changes, count := Changes{"count": []byte(strconv.Itoa(n))}, random.IntN(6)
	if n%16 == 0 {
		count = 2 * batch
	}
	for range count {
		key := Key(fmt.Sprint("user/", random.IntN(4*batch)))
		if changes[key] = nil; random.IntN(4) > 0 {
			changes[key] = append([]byte{byte(1 + random.IntN(2))}, strings.Repeat(fmt.Sprint(n, " "), random.IntN(40))...)
		}
	}
	return changes
}

// after is what a store holds after the first writes of the series.
func after(writes int) Changes {
	all := Changes{}
	for n := 1; n <= writes; n++ {
		maps.Copy(all, nthWrite(n))
	}
	maps.DeleteFunc(all, func(_ Key, value []byte) bool { return value == nil })
	return all
}

// writesIn checks that a store holds just what some number of writes leave, and returns that number.
func writesIn(t *testing.T, s Store) int {
	t.Helper()
	got := contents(t, s)
	count, _ := strconv.Atoi(string(got["count"]))
	if want := after(count); !maps.EqualFunc(got, want, bytes.Equal) {
		t.Fatalf("the %d records are not the %d that %d writes leave", len(got), len(want), count)
	}
	return count
}

// image is the files of a store.
type image map[string][]byte

func imageOf(t *testing.T, dir string) image {
	t.Helper()
	entries, err := os.ReadDir(dir)
	must(t, err)
	files := image{}
	for _, entry := range entries {
		files[entry.Name()], err = os.ReadFile(filepath.Join(dir, entry.Name()))
		must(t, err)
	}
	return files
}

func (i image) restore(t *testing.T) (dir string) {
	t.Helper()
	dir = t.TempDir()
	for name, data := range i {
		must(t, os.WriteFile(filepath.Join(dir, name), data, 0o600))
	}
	return dir
}

func (i image) with(name string, data []byte) image {
	i = maps.Clone(i)
	i[name] = data
	return i
}

func open(t *testing.T, dir string, l limits) *file {
	t.Helper()
	f, err := openFile(dir, l)
	must(t, err)
	t.Cleanup(func() { f.Close() })
	return f
}

// crashed returns a store as a crash leaves it just after the log has turned: writes 1 to 12 are in the tree, 13
// to 15 in one file, and 16 and 17 in the other. Both files have older frames under and behind those.
func crashed(t *testing.T) (files image, frames []frame) {
	dir := t.TempDir()
	f := open(t, dir, defaultLimits)
	for n := 1; n <= 17; n++ {
		must(t, f.Write(nthWrite(n)))
		if n == 12 {
			must(t, f.move(f.logged(), 12))
		}
		if n == 6 || n == 12 || n == 15 {
			f.writing.Lock()
			f.log.turn()
			f.writing.Unlock()
		}
	}
	frames, err := readLog(dir, f.tree.mark)
	must(t, err)
	return imageOf(t, dir), frames
}

func TestEveryByteOfTheLogIsChecked(t *testing.T) {
	t.Parallel()
	data, m := make([]byte, block), mark{id: 7, last: 3}
	putFrame(data, mark{7, 4}, Changes{"a": []byte("value"), "b": nil, "c": {}})
	whole, ok := frameAt(data, m)
	if !ok {
		t.Fatal("a whole frame was refused")
	}
	for at := range headerSize + len(whole.changes) {
		spoilt := bytes.Clone(data)
		spoilt[at] ^= 0x40
		_, changed := frameAt(spoilt, m)
		if _, cut := frameAt(data[:at], m); changed || cut {
			t.Errorf("byte %d: changed and taken %t, cut and taken %t", at, changed, cut)
		}
	}
}

func TestOnlyTheLastWriteMayBeTorn(t *testing.T) {
	t.Parallel()
	files, frames := crashed(t)
	for _, f := range frames {
		name, length := logNames[f.file], headerSize+len(f.changes)
		start := int(f.end) - padded(length)
		for _, at := range []int{0, 4, 12, 20, headerSize, length / 2, length - 1} {
			spoilt := bytes.Clone(files[name])
			spoilt[start+at] ^= 1
			for how, data := range map[string][]byte{"changed": spoilt, "cut": files[name][:start+at]} {
				before := files.with(name, data)
				dir := before.restore(t)
				s, err := OpenFile(dir)
				if isTail := f.number == 17 || how == "cut" && f.number == 16; !isTail {
					if err == nil || !strings.Contains(err.Error(), "log is damaged") || !maps.EqualFunc(before, imageOf(t, dir), bytes.Equal) {
						t.Fatalf("write %d %s at %d: want an error and untouched files, got %v", f.number, how, at, err)
					}
					continue
				}
				must(t, err)
				if got := writesIn(t, s); got != int(f.number)-1 {
					t.Fatalf("write %d %s at %d: the store has %d writes", f.number, how, at, got)
				}
				must(t, s.Close())
			}
		}
	}
}

func TestAWriteAfterATornOneOutlivesTheNextCrash(t *testing.T) {
	t.Parallel()
	files, frames := crashed(t)
	last := frames[len(frames)-1]
	files[logNames[last.file]][last.end-block+headerSize] ^= 1
	dir := files.restore(t)
	f := open(t, dir, defaultLimits)
	settle(t, f)
	must(t, f.Write(nthWrite(17)))
	must(t, f.Write(nthWrite(18)))
	if got := writesIn(t, open(t, imageOf(t, dir).restore(t), defaultLimits)); got != 18 {
		t.Errorf("got %d writes", got)
	}
}

func TestAWriteThatFailsButReachesTheDiskIsReplacedThoughACheckpointIsDue(t *testing.T) {
	t.Parallel()
	dir := t.TempDir()
	f := open(t, dir, defaultLimits)
	must(t, f.Write(nthWrite(1)))
	readOnly, err := os.Open(os.DevNull)
	must(t, err)
	defer readOnly.Close()

	f.writing.Lock()
	l, refused, left := f.log, Changes{"refused": []byte("1")}, aligned(block)
	sound := l.files[l.current]
	l.files[l.current] = &logFile{File: readOnly}
	failure := l.append(refused)
	l.files[l.current] = sound
	putFrame(left, mark{l.id, l.last + 1}, refused)
	err = sound.write(left, l.end)
	l.turn()
	f.writing.Unlock()
	if must(t, err); failure == nil {
		t.Fatal("the write did not fail")
	}

	must(t, f.Write(nthWrite(2)))
	if got := writesIn(t, open(t, imageOf(t, dir).restore(t), defaultLimits)); got != 2 {
		t.Errorf("got %d writes of 2", got)
	}
}

func TestFramesAreFoundAcrossTheReadersWindows(t *testing.T) {
	t.Parallel()
	dir, want := t.TempDir(), Changes{}
	f := open(t, dir, defaultLimits)
	for i, size := range []int{growth - 3*block, 5 * block, 1, 3 * growth, 1} {
		changes := Changes{Key(fmt.Sprint(i)): bytes.Repeat([]byte{byte(i)}, size)}
		must(t, f.Write(changes))
		maps.Copy(want, changes)
	}
	if got := contents(t, open(t, imageOf(t, dir).restore(t), defaultLimits)); !maps.EqualFunc(got, want, bytes.Equal) {
		t.Errorf("got %d records, or wrong ones", len(got))
	}
}

func TestALogCountsOnlyWithItsOwnTree(t *testing.T) {
	t.Parallel()
	files, _ := crashed(t)
	if got := writesIn(t, open(t, image{FileName: files[FileName]}.restore(t), defaultLimits)); got != 12 {
		t.Errorf("the tree alone has %d writes", got)
	}
	delete(files, FileName)
	if got := writesIn(t, open(t, files.restore(t), defaultLimits)); got != 0 {
		t.Errorf("a new tree took %d writes from an old log", got)
	}
}

const writerDirVariable = "POCEDGE_TEST_STORE_DIR"

// writeUntilKilled goes on with the series, and prints the number of each write that has returned.
func writeUntilKilled(t *testing.T, dir string) {
	f := open(t, dir, tight)
	for first, n := writesIn(t, f), 1; n <= 10_000; n++ {
		must(t, f.Write(nthWrite(first+n)))
		fmt.Println(first + n)
	}
}

func TestAKilledProcessLosesNoWriteThatReturned(t *testing.T) {
	if dir := os.Getenv(writerDirVariable); dir != "" {
		writeUntilKilled(t, dir)
		return
	}
	t.Parallel()
	dir, inCheckpoint := t.TempDir(), 0
	for round := range 20 {
		writer := exec.Command(os.Args[0], "-test.run=^"+t.Name()+"$")
		writer.Env = append(os.Environ(), writerDirVariable+"="+dir)
		output, err := writer.StdoutPipe()
		must(t, err)
		must(t, writer.Start())
		returned := 0
		for lines, seen := bufio.NewScanner(output), 0; lines.Scan(); seen++ {
			if returned, err = strconv.Atoi(lines.Text()); err != nil {
				t.Errorf("the writer says: %s", lines.Text())
			} else if seen == round {
				must(t, writer.Process.Kill())
			}
		}
		_ = writer.Wait() // it was killed

		copied := imageOf(t, dir).restore(t) // the next writer is to find the files as they are
		if logsInUse(t, copied) == 2 {
			inCheckpoint++
		}
		f := open(t, copied, defaultLimits)
		if got := writesIn(t, f); got != returned && got != returned+1 {
			t.Fatalf("%d writes had returned, and the store has %d", returned, got)
		}
		must(t, f.Close())
	}
	t.Logf("%d kills were during a checkpoint", inCheckpoint)
}

func logsInUse(t *testing.T, dir string) int {
	tree, err := openTree(filepath.Join(dir, FileName), 0)
	must(t, err)
	defer tree.db.Close()
	frames, err := readLog(dir, tree.mark)
	must(t, err)
	used := map[int]bool{}
	for _, f := range frames {
		used[f.file] = true
	}
	return len(used)
}

func TestACheckpointMayStopAfterAnyBatch(t *testing.T) {
	t.Parallel()
	dir := t.TempDir()
	f := open(t, dir, defaultLimits)
	for n := 1; n <= 32; n++ {
		must(t, f.Write(nthWrite(n)))
	}
	changes := f.logged()
	changes["\xff"+Key(make([]byte, bbolt.MaxKeySize))] = []byte("fails the last batch")
	if err := f.move(changes, 32); err == nil || f.moved < 2*batch {
		t.Fatalf("%d records were moved: %v", f.moved, err)
	}
	if got := writesIn(t, open(t, imageOf(t, dir).restore(t), defaultLimits)); got != 32 {
		t.Errorf("got %d writes", got)
	}
}

func TestTheLogStaysShortAndACleanStopLeavesOneFile(t *testing.T) {
	t.Parallel()
	dir := t.TempDir()
	f := open(t, dir, tight)
	<-f.verified
	for n := 1; n <= 200; n++ {
		must(t, f.Write(nthWrite(n)))
		if n%50 == 0 && writesIn(t, f) != n { // while a checkpoint may be under way
			t.Fatalf("write %d is missing", n)
		}
	}
	settle(t, f)
	if logged := f.log.last - f.tree.mark.last; logged >= uint64(tight.checkpoint/block) {
		t.Errorf("%d writes are only in the log", logged)
	}
	must(t, f.Close())
	if files := imageOf(t, dir); len(files) != 1 || writesIn(t, open(t, dir, defaultLimits)) != 200 {
		t.Errorf("%d files are left, or writes are missing", len(files))
	}
}

func TestDamageFoundLaterStopsWritesAndLeavesTheTreeAlone(t *testing.T) {
	t.Parallel()
	dir, _ := filled(t)
	spoilt := bytes.ReplaceAll(imageOf(t, dir)[FileName], []byte("value 43"), []byte("value 44"))
	dir = image{FileName: spoilt}.restore(t)
	f := open(t, dir, tight)
	_, idleErr := f.Idle("user/43")
	for i, err := range []error{idleErr, f.LoadIdle(func(Key, []byte) error { return nil }), f.Write(nthWrite(16)), f.Close()} {
		if !errors.Is(err, errDamaged) || !strings.Contains(err.Error(), FileName) {
			t.Errorf("call %d: %v", i, err)
		}
	}
	if !bytes.Equal(imageOf(t, dir)[FileName], spoilt) {
		t.Error("the tree was changed")
	}
}

func TestWritesFailWhileTheLogIsFullAndCheckpointsDo(t *testing.T) {
	t.Parallel()
	f := open(t, t.TempDir(), limits{checkpoint: 4 * block, pace: 8 * block, refuse: 64 * block})
	<-f.verified
	limitTree := func(size int) {
		must(t, f.tree.db.Update(func(*bbolt.Tx) error {
			f.tree.db.MaxSize = size
			return nil
		}))
	}
	limitTree(16 * block)
	n := 1
	for ; f.Write(nthWrite(n)) == nil; n++ {
		if n > 200 {
			t.Fatal("the log has no bound")
		}
	}
	if err := f.Write(nthWrite(n)); err == nil || !strings.Contains(err.Error(), "log is full") {
		t.Errorf("got %v", err)
	}
	limitTree(0)
	settle(t, f)
	must(t, f.Write(nthWrite(n)))
	if got := writesIn(t, f); got != n {
		t.Errorf("got %d writes of %d", got, n)
	}
}

func TestFormatOneIsMarkedBeforeThereIsALog(t *testing.T) {
	t.Parallel()
	files := imageOf(t, "../../edge/testdata/format1")
	dir := files.restore(t)
	f := open(t, dir, tight)
	if !f.tree.verified || len(contents(t, f)) != 4 {
		t.Errorf("verified %t, with %d records", f.tree.verified, len(contents(t, f)))
	}
	db, err := bbolt.Open(filepath.Join(imageOf(t, dir).restore(t), FileName), 0, nil)
	must(t, err)
	defer db.Close()
	must(t, db.View(func(tx *bbolt.Tx) error {
		if format := string(tx.Bucket(metaBucket).Get(formatKey)); format != "2" {
			t.Errorf("the file says format %s", format)
		}
		return nil
	}))
}
