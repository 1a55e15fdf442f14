package testenv

import (
	"flag"
	"fmt"
	"os/exec"
	"runtime"
	"strings"
	"testing"

	"github.com/google/go-cmp/cmp"
)

func TestDecodeGivesFieldsOfEachPacket(t *testing.T) {
	idle := []byte("\x85\xcc\x00\x02\x11\x22\x33\x44PoC1")
	deny := []byte("\x83\xcc\x00\x04\x11\x22\x33\x44PoC1\x05\x03a c\x00\x00\x00")
	got := Decode(t, "rtcp", [][]byte{idle, deny}, "rtcp.app.subtype", "rtcp.app.poc1.reason.phrase")
	want := []Fields{
		{"rtcp.app.subtype": "5", "rtcp.app.poc1.reason.phrase": ""},
		{"rtcp.app.subtype": "3", "rtcp.app.poc1.reason.phrase": "a c"},
	}
	if diff := cmp.Diff(want, got); diff != "" {
		t.Error(diff)
	}
}

// verdict records how a test was ended.
type verdict struct {
	testing.TB
	text chan string
}

func (v verdict) Skip(args ...any) {
	v.text <- "skip: " + fmt.Sprint(args...)
	runtime.Goexit()
}

func (v verdict) Fatalf(format string, args ...any) {
	v.text <- "fail: " + fmt.Sprintf(format, args...)
	runtime.Goexit()
}

func setShort(t *testing.T, short bool) {
	before := testing.Short()
	must(t, flag.Set("test.short", fmt.Sprint(short)))
	t.Cleanup(func() { must(t, flag.Set("test.short", fmt.Sprint(before))) })
}

func TestShortSkipsWhateverTheMachineHas(t *testing.T) {
	setShort(t, true)
	t.Setenv("CI", "true")
	for name, ask := range map[string]func(testing.TB){
		"root":                 NeedRoot,
		"an installed program": func(t testing.TB) { NeedProgram(t, "sh") },
		"a missing program":    func(t testing.TB) { NeedProgram(t, "no-such-peer") },
		"anything missing":     func(t testing.TB) { Missing(t, "needs a sample") },
		"the binary":           func(t testing.TB) { Binary(t) },
	} {
		v := verdict{t, make(chan string)}
		go func() {
			ask(v)
			v.text <- "run"
		}()
		if got := <-v.text; !strings.HasPrefix(got, "skip") {
			t.Errorf("asking for %s: got %q, want a skip", name, got)
		}
	}
}

func TestMissingProgramSkipsExceptUnderCI(t *testing.T) {
	setShort(t, false)
	for ci, want := range map[string]string{"": "skip", "true": "fail"} {
		t.Setenv("CI", ci)
		v := verdict{t, make(chan string)}
		go NeedProgram(v, "no-such-peer")
		if got := <-v.text; !strings.HasPrefix(got, want+": needs the program no-such-peer") {
			t.Errorf("CI=%s: got %q, want a %s", ci, got, want)
		}
	}
}

func TestBinaryRuns(t *testing.T) {
	help := Start(t, exec.Command(Binary(t), "--help"))
	help.Await("push-to-talk")
	if err := help.Wait(); err != nil {
		t.Error(err)
	}
}
