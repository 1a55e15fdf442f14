package testenv

import (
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

func TestMissingProgramSkipsExceptUnderCI(t *testing.T) {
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
