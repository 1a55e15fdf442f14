package console_test

import (
	"context"
	"fmt"
	"os"
	"os/exec"
	"strings"
	"syscall"
	"testing"
	"time"

	"github.com/chromedp/cdproto/emulation"
	"github.com/chromedp/cdproto/log"
	"github.com/chromedp/cdproto/runtime"
	"github.com/chromedp/chromedp"

	"github.com/pocedge/pocedge/internal/testkit/testenv"
)

// browser is a tab of Chromium on the edge's host, from where it can reach nothing else.
type browser struct {
	t   *testing.T
	ctx context.Context
}

func newBrowser(t *testing.T, host *testenv.Host) *browser {
	nsenter := testenv.NeedProgram(t, "nsenter")
	options := append(chromedp.DefaultExecAllocatorOptions[:],
		chromedp.ExecPath(testenv.NeedProgram(t, "chromium")), chromedp.DisableGPU, chromedp.StartTimeout(2*testenv.Patience),
		chromedp.Flag("disable-component-update", true),
		chromedp.ModifyCmdFunc(func(command *exec.Cmd) {
			network := fmt.Sprintf("--net=/proc/%d/fd/%d", os.Getpid(), int(host.Handle()))
			command.Path, command.Args = nsenter, append([]string{nsenter, network}, command.Args...)
			command.SysProcAttr = &syscall.SysProcAttr{Pdeathsig: syscall.SIGKILL}
		}))
	ctx, giveUp := context.WithTimeout(context.Background(), 4*time.Minute)
	t.Cleanup(giveUp)
	ctx, exit := chromedp.NewExecAllocator(ctx, options...)
	t.Cleanup(exit)
	ctx, closeTab := chromedp.NewContext(ctx)
	t.Cleanup(closeTab)
	b := &browser{t, ctx}
	b.do(chromedp.EmulateViewport(1280, 900))
	must(t, chromedp.Listen(ctx, b.complain))
	t.Cleanup(func() {
		if t.Failed() {
			t.Logf("the page says:\n%s", b.text("body"))
		}
	})
	b.do(chromedp.Navigate("http://127.0.0.1:9360/"))
	return b
}

// complain fails the test for an error in a script, or for anything that the content policy had to stop.
func (b *browser) complain(event any) {
	switch event := event.(type) {
	case *runtime.EventExceptionThrown:
		b.t.Errorf("exception: %+v", event.ExceptionDetails.Exception)
	case *log.EventEntryAdded:
		if event.Entry.Source == "security" {
			b.t.Errorf("security: %s", event.Entry.Text)
		}
	}
}

func (b *browser) do(steps ...chromedp.Action[chromedp.Void]) {
	b.t.Helper()
	must(b.t, chromedp.Do(b.ctx, steps...))
}

func evaluate[T any](b *browser, script string, args ...any) T {
	b.t.Helper()
	value, err := chromedp.Run(b.ctx, chromedp.Evaluate[T](fmt.Sprintf(script, args...)))
	must(b.t, err)
	return value
}

// text is what can be seen of the elements.
func (b *browser) text(selector string) string {
	b.t.Helper()
	return evaluate[string](b, `[...document.querySelectorAll(%q)].filter(e => e.checkVisibility()).map(e => e.innerText).join("\n")`, selector)
}

func (b *browser) await(selector string, texts ...string) {
	b.t.Helper()
	for _, text := range texts {
		testenv.Eventually(b.t, fmt.Sprintf("%q in %s", text, selector), func() bool { return strings.Contains(b.text(selector), text) })
	}
}

func (b *browser) awaitCount(selector string, count int) {
	b.t.Helper()
	testenv.Eventually(b.t, fmt.Sprint(count, " of ", selector), func() bool {
		return evaluate[int](b, "document.querySelectorAll(%q).length", selector) == count
	})
}

// click waits until a pointer could reach the element. It aims and clicks in one
// step, since a refresh between the two may move the element.
func (b *browser) click(selector string) {
	b.t.Helper()
	testenv.Eventually(b.t, selector+" to be within reach", func() bool {
		return evaluate[bool](b, `(element => {
			if (!element?.checkVisibility() || element.disabled) return false;
			element.scrollIntoView({block: "center"});
			const box = element.getBoundingClientRect();
			const hit = document.elementFromPoint(box.x + box.width / 2, box.y + box.height / 2);
			if (!element.contains(hit)) return false;
			element.focus();
			hit.click();
			return true;
		})(document.querySelector(%q))`, selector)
	})
}

// write types over what a field holds.
func (b *browser) write(selector, keys string) {
	b.t.Helper()
	evaluate[bool](b, "document.querySelector(%q).select(), true", selector)
	b.do(chromedp.SendKeys(chromedp.CSS(selector), keys))
}

// look sets the window's width and colour scheme, and checks that the page fits.
func (b *browser) look(width int64, scheme string) {
	b.t.Helper()
	_, err := chromedp.Call(b.ctx, emulation.SetEmulatedMedia, emulation.SetEmulatedMediaParams{
		Features: []*emulation.MediaFeature{{Name: "prefers-color-scheme", Value: scheme}},
	})
	must(b.t, err)
	b.do(chromedp.EmulateViewport(width, 900))
	testenv.Eventually(b.t, fmt.Sprint("the page to fit a window of ", width), func() bool {
		return evaluate[bool](b, "innerWidth == %d && document.documentElement.scrollWidth <= innerWidth", width)
	})
}
