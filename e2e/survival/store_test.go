package survival

import (
	"bytes"
	"errors"
	"os"
	"path/filepath"
	"strings"
	"syscall"
	"testing"

	"go.etcd.io/bbolt"

	"github.com/pocedge/pocedge/sip"
)

func (l *lab) storePath() string { return filepath.Join(l.settings["state.dir"], "state.db") }

func (l *lab) stored() []byte {
	l.Helper()
	data, err := os.ReadFile(l.storePath())
	must(l, err)
	return data
}

func (l *lab) edit(change func(*bbolt.Tx) error) []byte {
	l.Helper()
	db, err := bbolt.Open(l.storePath(), 0o600, nil)
	must(l, err)
	must(l, errors.Join(db.Update(change), db.Close()))
	return l.stored()
}

func TestABadStoreStopsTheStartAndHarmsNeitherFileNorCall(t *testing.T) {
	t.Parallel()
	l := newLab(t, nil).start()
	c := l.standingCall()
	l.awaitKernel(c)
	finish := l.talk(c)
	l.fails("locked", "serve", "-c", l.file)
	l.stop(syscall.SIGTERM)

	good := l.stored()
	newer := l.edit(func(tx *bbolt.Tx) error { return tx.Bucket([]byte("meta")).Put([]byte("format"), []byte("99")) })
	for _, bad := range []struct {
		data  []byte
		error string
	}{
		{newer, "newer release"},
		{bytes.ReplaceAll(good, []byte("poc.example"), []byte("poc.exbmple")), "damaged"},
		{good[:3*os.Getpagesize()], "damaged"},
		{bytes.Repeat([]byte("not a store\n"), 4096), "damaged"},
		{nil, "damaged"},
	} {
		must(l, os.WriteFile(l.storePath(), bad.data, 0o600))
		l.fails(bad.error, "serve", "-c", l.file)
		if !bytes.Equal(l.stored(), bad.data) {
			t.Fatalf("a store that is %s was changed", bad.error)
		}
	}

	must(l, os.WriteFile(l.storePath(), good, 0o600))
	l.start()
	finish()
	must(l, c.works())
}

func TestAFullDiskRefusesNewWorkAndLosesNone(t *testing.T) {
	t.Parallel()
	l := newLab(t, nil)
	disk := l.settings["state.dir"]
	must(l, syscall.Mount("tmpfs", disk, "tmpfs", 0, "size=1m"))
	t.Cleanup(func() { must(l, syscall.Unmount(disk, syscall.MNT_DETACH)) })
	ballast := filepath.Join(disk, "ballast")
	fill := func() {
		if err := os.WriteFile(ballast, make([]byte, 2<<20), 0o600); !errors.Is(err, syscall.ENOSPC) {
			t.Fatalf("the disk did not fill: %v", err)
		}
	}

	fill()
	l.fails("no space left", "serve", "-c", l.file)
	must(l, os.Remove(ballast))
	c, ending, s := l.start().standingCall(), l.standingCall(), l.subscriber()
	finish := l.talk(c)
	answered := []*dialog{l.session(s)}
	fill()
	for l.ready() { // the file has some free pages
		session, status, err := s.handset.invite(newUser(), factory)
		if must(l, err); status == sip.StatusOK {
			answered = append(answered, session)
		}
	}
	l.edge.Await("no space left")
	// Without the session that was refused, the next write may fit. One with this offer never does.
	res, err := answered[0].request(sip.Invite, s.handset.description()+"a=x-ballast:"+strings.Repeat("x", 32<<10)+"\r\n")
	if must(l, err); res.Status != sip.StatusOK {
		t.Fatalf("an offer in a standing session got %s", res.Status)
	}
	l.awaitMetric("pocedge_store_failing ", 1)
	l.refusesNewWork(s)
	must(l, ending.works())
	must(l, ending.hangUp())
	finish()

	must(l, os.Remove(ballast))
	l.awaitMetric("pocedge_store_failing ", 0)
	answered = append(answered, l.session(s), ending.access)
	l.stop(syscall.SIGKILL)
	l.start().awaitMetric(sessions, len(answered)+1)
	l.awaitMetric(calls, 1)
	must(l, c.works())
	for _, session := range answered {
		must(l, session.stands())
	}
}
