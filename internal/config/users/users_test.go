package users

import (
	"fmt"
	"os"
	"path/filepath"
	"strings"
	"sync"
	"testing"

	"github.com/google/go-cmp/cmp"
)

// The hashes of "ann:poc.example:secret", from md5sum and sha256sum.
const (
	annMD5    = "061fb4a1b99ceeee4c340e7ecbb59d1d"
	annSHA256 = "3b5923f48072320107139f96af32f3d1c36e11bd20b5651c04e6773a84f2916e"
)

var ann = User{Account{"ann", "poc.example"}, annSHA256, annMD5}

func file(t *testing.T, text string) string {
	path := filepath.Join(t.TempDir(), "users")
	if err := os.WriteFile(path, []byte(text), 0o644); err != nil {
		t.Fatal(err)
	}
	return path
}

func TestNewHashesAsDigestAuthenticationDoes(t *testing.T) {
	if got := New(ann.Account, "secret"); got != ann {
		t.Errorf("got %v", got)
	}
}

func TestUntidyFileLoads(t *testing.T) {
	d, err := Load(file(t, "\ufeff# staff\r\n\r\n ann : poc.example : "+strings.ToUpper(annMD5)+" \r\n"+
		"zoë:[2001:db8::1]:"+annMD5+"\r\nann:poc.example:"+annSHA256))
	want := []User{{Account{"zoë", "[2001:db8::1]"}, "", annMD5}, ann}
	if diff := cmp.Diff(want, d.All()); err != nil || diff != "" {
		t.Error(err, diff)
	}
	if got, found := d.Lookup("ann", "poc.example"); !found || got != ann {
		t.Errorf("got %v, %v", got, found)
	}
	if _, found := d.Lookup("ann", "other.example"); found {
		t.Error("found ann in another realm")
	}
}

func TestBadLinesAreNamedWithoutTheirSecrets(t *testing.T) {
	_, err := Load(file(t, "ann:hunter2\nann:poc.example:hunter2\nann:r:"+annMD5+"\nann:r:"+annSHA256[:32]+"\nzo\xeb:r:"+annMD5))
	got := fmt.Sprint(err)
	for _, want := range []string{":1: expected NAME:REALM:HASH", ":2: expected a hash", ":4: ann already has", ":5: has a character in a legacy"} {
		if !strings.Contains(got, want) {
			t.Errorf("%q is missing from:\n%s", want, got)
		}
	}
	if strings.Contains(got, "hunter2") || strings.Contains(got, annMD5) {
		t.Errorf("a secret is shown:\n%s", got)
	}
}

func TestEditsKeepOtherLinesAndCloseTheFile(t *testing.T) {
	others := "# staff\nann:other.example:" + annMD5
	path := file(t, "ann:poc.example:"+annSHA256+"\n"+others)
	link := filepath.Join(t.TempDir(), "link")
	if err := os.Symlink(path, link); err != nil {
		t.Fatal(err)
	}
	expect := func(want string) {
		t.Helper()
		if got, _ := os.ReadFile(path); string(got) != want {
			t.Errorf("got %q, want %q", got, want)
		}
	}
	if replaced, err := Put(link, User{Account: ann.Account, MD5: annMD5}); !replaced || err != nil {
		t.Fatal(replaced, err)
	}
	expect(others + "\nann:poc.example:" + annMD5 + "\n")
	if info, err := os.Stat(path); err != nil || info.Mode() != 0o600 {
		t.Errorf("mode: %v, %v", info, err)
	}
	if err := Remove(path, ann.Account); err != nil {
		t.Fatal(err)
	}
	expect(others + "\n")
	if err := Remove(path, ann.Account); err == nil {
		t.Error("removed a user who is not there")
	}
}

func TestEditRefusesAnotherKindOfFile(t *testing.T) {
	const text = "factory: sip:factory@poc.example\n"
	path := file(t, text)
	_, err := Put(path, ann)
	if got, _ := os.ReadFile(path); err == nil || string(got) != text {
		t.Errorf("got %v and %q", err, got)
	}
}

func TestNamesCannotAddLinesOrBreakHeaders(t *testing.T) {
	for _, account := range []Account{{"", "r"}, {"a:b", "r"}, {"a\nb", "r"}, {"#a", "r"}, {`a"`, "r"}, {"a", ""}, {"a", "r\nb"}, {"a", "r "}, {"a\u00a0b", "r"}} {
		if _, err := Put(file(t, ""), New(account, "secret")); err == nil {
			t.Errorf("%q was stored", account)
		}
	}
}

func TestConcurrentEditsAllLand(t *testing.T) {
	path := filepath.Join(t.TempDir(), "users")
	var editors sync.WaitGroup
	for i := range 16 {
		editors.Go(func() {
			if _, err := Put(path, New(Account{fmt.Sprint("user", i), "r"}, "secret")); err != nil {
				t.Error(err)
			}
		})
	}
	editors.Wait()
	if d, err := Load(path); len(d.All()) != 16 {
		t.Errorf("got %d users, %v", len(d.All()), err)
	}
}
