package console_test

import (
	"flag"
	"fmt"
	"math/rand/v2"
	"os"
	"path/filepath"
	"strings"
	"sync"
	"testing"
	"time"

	"github.com/chromedp/chromedp"

	"github.com/pocedge/pocedge/internal/lab/handset"
	"github.com/pocedge/pocedge/internal/testkit/testenv"
)

var screenshots = flag.String("screenshots", "", "play a minute of calls and write pictures of the page to this `folder`, as for docs/console.png")

// TestGroupsFitEveryWindow also makes the pictures.
func TestGroupsFitEveryWindow(t *testing.T) {
	s := newSite(t)
	s.serve("")
	b := newBrowser(t, s.host)
	var groups [][]phone
	for _, line := range []string{"yard Gus Hana", "buses Dev Elif Finn Ida", "dispatch Ann Bob Carol"} {
		var members []phone
		words := strings.Fields(line)
		for _, name := range words[1:] {
			member := s.phone(strings.ToLower(name), name)
			must(t, member.Call(handset.Target{uri(words[0]) + ";session=chat"}, nil))
			member.await(handset.Connected)
			members = append(members, member)
		}
		groups = append(groups, members)
	}
	if *screenshots != "" {
		converse(t, groups, time.Minute)
	}
	must(t, groups[0][1].Press(speech(time.Minute)))
	must(t, groups[2][0].Press(speech(time.Minute)))
	b.await("#rows", "dispatch@poc.example\tchat\tAnn", "yard@poc.example\tchat\tHana", "buses@poc.example\tchat\tnobody")
	testenv.Eventually(t, "the packets of five handsets", func() bool {
		return evaluate[bool](b, `document.querySelector("#rate").innerText > 240`)
	})
	b.click("#rows tr:nth-child(2)")
	b.await("#ladder", "Taken by Ann")
	for _, width := range []int64{1280, 800, 390} {
		for _, scheme := range []string{"light", "dark"} {
			b.look(width, scheme)
			if *screenshots != "" {
				picture, err := chromedp.Run(b.ctx, chromedp.FullScreenshot(100))
				must(t, err)
				must(t, os.WriteFile(filepath.Join(*screenshots, fmt.Sprintf("%d-%s.png", width, scheme)), picture, 0o644))
			}
		}
	}
}

// converse has the members of each group take turns.
func converse(t *testing.T, groups [][]phone, length time.Duration) {
	var talking sync.WaitGroup
	for _, members := range groups {
		talking.Go(func() {
			for turn, end := 0, time.Now().Add(length); time.Now().Before(end); turn++ {
				burst := min(3*time.Second+rand.N(5*time.Second), time.Until(end)+100*time.Millisecond)
				if err := members[turn%len(members)].Press(speech(burst)); err != nil {
					t.Error(err)
				}
				time.Sleep(burst + 600*time.Millisecond)
			}
		})
	}
	talking.Wait()
}
