package ktime

import (
	"fmt"
	"os"
	"os/exec"
	"testing"
	"time"

	"github.com/pocedge/pocedge/internal/testkit/testenv"
)

func TestATimeNamespaceDoesNotShiftTheClock(t *testing.T) {
	const inside = "KTIME_TEST_INSIDE"
	if os.Getenv(inside) != "" {
		fmt.Println(int64(Coarse()), int64(Now()))
		return
	}
	testenv.NeedRoot(t)
	for _, offset := range []string{"-1", "86400"} {
		cmd := exec.Command(testenv.NeedProgram(t, "unshare"), "--time", "--fork", "--monotonic="+offset, os.Args[0], "-test.run="+t.Name())
		cmd.Env = []string{inside + "=1"}
		before := Coarse()
		output, err := cmd.CombinedOutput()
		var coarse, fine time.Duration
		if _, unread := fmt.Sscan(string(output), &coarse, &fine); err != nil || unread != nil {
			t.Fatal(err, unread, string(output))
		}
		if after := Now(); coarse < before || fine < coarse || after < fine {
			t.Errorf("shifted by %s s, the clock read %s and %s between %s and %s", offset, coarse, fine, before, after)
		}
	}
}
