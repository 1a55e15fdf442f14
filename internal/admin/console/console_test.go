package console_test

import (
	"fmt"
	"net/netip"
	"os/exec"
	"slices"
	"strings"
	"syscall"
	"testing"
	"time"

	"github.com/chromedp/chromedp"

	"github.com/pocedge/pocedge/internal/lab/handset"
	"github.com/pocedge/pocedge/internal/testkit/testenv"
)

func TestCallIsShownAsItHappens(t *testing.T) {
	s := newSite(t)
	s.serve("")
	b := newBrowser(t, s.host)
	b.await("body", "serving", "No calls.", "Nothing has been dropped.", "access: tcx")

	ann, bob := s.phone("ann", "Ann"), s.phone("bob", "Bob")
	must(t, ann.Call(handset.Target{uri("bob")}, speech(3*time.Minute)))
	b.await("#rows", "→ bob@poc.example\t1-1\tAnn", "← ann@poc.example\t1-1\tAnn")
	b.await(".tiles", "2 in use", "2 with a talker")
	testenv.Eventually(t, "a kernel share over 90%", func() bool {
		return evaluate[bool](b, `parseFloat(document.querySelector("#share").innerText) > 90`)
	})
	b.await("#controllers", "198.51.100.10\tany\tup", "198.51.100.11\tany\tdown")
	testenv.Eventually(t, "the kernel's packets in the chart", func() bool {
		return evaluate[bool](b, `[...document.querySelectorAll("#rate-chart .area.kernel")].some(area => area.getBBox().height > 30)`)
	})

	b.write("#search", "nobody")
	b.await("#no-rows", "No calls match “nobody”.")
	b.click("#views [value=sessions]")
	b.write("#search", "ANN@")
	b.await("#rows", "in use")
	b.awaitCount("#rows tr", 1)
	b.click("#rows tr")
	b.await("#ladder .sip.access.rightward", "REFER")
	b.await("#ladder .sip.core.rightward", "INVITE")
	b.await("#ladder .floor.leftward", "Connect", "Granted")

	ann.Release()
	bob.await(handset.Idle)
	b.click("#views [value=calls]")
	b.await("#rows", "nobody")
	must(t, bob.Press(speech(time.Minute)))
	b.await("#rows", "→ bob@poc.example\t1-1\tbob@poc.example", "← ann@poc.example\t1-1\tBob") // the controller knows only the names of callers
	b.await("#ladder", "Taken by sip:bob@poc.example")

	must(t, ann.Leave(t.Context()))
	b.await("#facts", "ended")
	b.click("#views [value=ended]")
	b.await("#list", "Cause", "→ bob@poc.example")

	_, err := s.handsets.UDP("192.0.2.7:0").WriteToUDPAddrPort([]byte("no SIP at all\r\n\r\n"), netip.MustParseAddrPort("192.0.2.1:5060"))
	must(t, err)
	b.await("#drops", "malformed")
}

func TestNamesFromTheNetworkStayText(t *testing.T) {
	s := newSite(t)
	s.serve("")
	b := newBrowser(t, s.host)
	names := map[string]string{
		`<img src=x onerror=alert(1)>`:       `<img src=x onerror=alert(1)>`,
		`"></td><script>alert('&amp;')<!-- `: `"></td><script>alert('&amp;')<!--`,
		"Eve\u202egnp.exe":                   "Eve\ufffdgnp.exe",
		strings.Repeat("W", 200):             strings.Repeat("W", 60),
	}
	var count int
	for name, shown := range names {
		count++
		caller, callee := fmt.Sprint("eve&lt", count), fmt.Sprint("%3Cb%3E", count)
		s.phone(callee, "")
		must(t, s.phone(caller, name).Call(handset.Target{uri(callee)}, speech(3*time.Minute)))
		b.click("#views [value=calls]")
		b.await("#rows .good", shown)
		b.click("#rows tr") // the newest call is the callee's
		b.await("#ladder", "Taken by "+shown)
		b.click("#views [value=sessions]")
		b.await("#rows", caller+"@poc.example\t"+shown)
		b.awaitCount("main :is(img, script, b), td *", 0)
		b.look(360, "dark")
		b.look(1280, "light")
	}
}

func TestOnlyOnePageIsHeld(t *testing.T) {
	s := newSite(t)
	s.serve("")
	var users, seen []string
	for i := range 55 {
		users = append(users, fmt.Sprintf("unit%02d@poc.example", i))
		s.phone(fmt.Sprintf("unit%02d", i), "")
	}
	b := newBrowser(t, s.host)
	b.click("#views [value=sessions]")
	for page, rows := range []int{25, 25, 5} {
		if page > 0 {
			b.click("#older")
		}
		b.await("#page", fmt.Sprint("Page ", page+1))
		b.awaitCount("#rows tr", rows)
		seen = append(seen, strings.Fields(b.text("#rows td:first-child"))...)
	}
	if slices.Reverse(seen); !slices.Equal(seen, users) {
		t.Errorf("the pages held %v", seen)
	}
	b.awaitCount("#older:disabled", 1)
	b.click("#newer")
	b.await("#page", "Page 2")
	b.write("#search", "unit4") // starts again at the first page
	b.awaitCount("#rows tr", 10)
	b.await("#sessions", "55")
}

func TestTokenAndConditionOfTheEdge(t *testing.T) {
	const locked = "admin: {token_file: token}\n"
	s := newSite(t)
	s.serve(locked)
	b := newBrowser(t, s.host)
	b.await("#login", "asks for its token")
	b.write("#token", "wröng→\r")
	b.await("#login", "refused that token")
	b.write("#token", " "+token+" \r")
	b.await("#state", "serving")
	b.do(chromedp.Reload())
	b.await("#state", "serving")

	ann := s.phone("ann", "")
	s.phone("bob", "")
	must(t, ann.Call(handset.Target{uri("bob")}, nil))
	ann.await(handset.Connected)
	must(t, s.host.Run(exec.Command(testenv.Binary(t), "drain", "--token-file", s.folder+"/token")).Wait())
	b.await("#notice", "is draining", "2 calls")
	must(t, ann.Leave(t.Context()))
	b.await("#notice", "is drained")

	s.edge.Signal(syscall.SIGTERM)
	must(t, s.edge.Wait())
	b.await("#notice", "cannot be reached", "What is shown is from")
	s.serve(locked)
	b.await("#state", "serving")
	b.awaitCount("#notice[hidden]", 1)

	s.edge.Signal(syscall.SIGTERM)
	must(t, s.edge.Wait())
	s.serve(locked + "state: {redis: {addresses: [127.0.0.1:6379]}}\n") // it cannot get the lease where no Redis runs
	b.await("#notice", "is a standby")
}
