package bench

import (
	"context"
	"errors"
	"math"
	"math/rand/v2"
	"slices"
	"sync"
	"time"

	"github.com/pocedge/pocedge/internal/lab/bench/rig"
)

// steadyRate is the calls a second whose set-up is timed.
const steadyRate = 200

// Scraping is what a client of the admin port does to the set-up of calls.
type Scraping struct {
	Alone   SetupDelay `json:"alone"`
	Scraped SetupDelay `json:"scraped"`

	Metrics       FetchTime `json:"metrics"`
	Page          FetchTime `json:"page"`
	Search        FetchTime `json:"search"` // that matches nothing
	FailedFetches int       `json:"failed_fetches"`
}

// SetupDelay is from a server's INVITE until it has its 2xx and the handset has Connect.
type SetupDelay struct {
	Calls  int     `json:"calls"`
	Failed int     `json:"failed"`
	P50    float64 `json:"p50_ms"`
	P99    float64 `json:"p99_ms"`
	Worst  float64 `json:"worst_ms"`
	// UsualWorst is the median of each window's worst. A stall that fetching causes is in every
	// window and so in this figure, while the machine's own rare stalls are not.
	UsualWorst float64 `json:"usual_worst_ms"`
}

// FetchTime is how long the edge took over one kind of request.
type FetchTime struct {
	Median float64 `json:"median_ms"`
	Worst  float64 `json:"worst_ms"`
}

// window is the calls of a stretch of time.
type window struct {
	delays []float64
	failed int
}

func newSetupDelay(windows []window) (d SetupDelay) {
	var all, worst []float64
	for _, w := range windows {
		if d.Calls, d.Failed = d.Calls+len(w.delays)+w.failed, d.Failed+w.failed; len(w.delays) > 0 {
			all, worst = append(all, w.delays...), append(worst, slices.Max(w.delays))
		}
	}
	d.P50, d.P99, d.Worst, d.UsualWorst = quantile(all, 0.5), quantile(all, 0.99), quantile(all, 1), median(worst)
	return d
}

// quantile is the least of the values that this share of them does not exceed, or 0 if there are none.
func quantile(values []float64, share float64) float64 {
	if len(values) == 0 {
		return 0
	}
	return slices.Sorted(slices.Values(values))[int(math.Ceil(share*float64(len(values))))-1]
}

// scraper fetches, one request after another.
type scraper struct {
	edge                  *rig.Edge
	cursor                string
	metrics, page, search []float64
	failed                int
}

// run goes on for at least length, and until each kind of request has had as many turns as the others.
func (s *scraper) run(ctx context.Context, length time.Duration) {
	timed := func(times *[]float64, fetch func() error) {
		start := time.Now()
		if fetch() != nil {
			s.failed++
		}
		*times = append(*times, millis(time.Since(start)))
	}
	for start := time.Now(); time.Since(start) < length && ctx.Err() == nil; {
		timed(&s.metrics, func() error { _, err := s.edge.Metrics(ctx); return err })
		timed(&s.page, func() (err error) { s.cursor, err = s.edge.SessionsPage(ctx, "", s.cursor); return err })
		timed(&s.search, func() error { _, err := s.edge.SessionsPage(ctx, "nobody", ""); return err })
	}
}

func scrapingWindows(rounds int) int { return 2*rounds + 1 }

// measureScraping alternates windows with the client and equally long ones without.
func (r *sessionsRun) measureScraping(ctx context.Context, p *population) (*Scraping, error) {
	p.rig.Freeze(false)
	defer p.rig.Freeze(true)
	client, callees := scraper{edge: p.edge}, rand.Perm(p.size)
	var scraped, alone []window
	for range scrapingWindows(r.Rounds) {
		r.steps.begin(2*r.Window.Seconds(), "scraping %s", counted(p.size, "session"))
		var length time.Duration
		with, withErr := p.callDuring(ctx, &callees, func() {
			start := time.Now()
			client.run(ctx, r.Window)
			length = time.Since(start)
		})
		without, withoutErr := p.callDuring(ctx, &callees, func() { _ = sleep(ctx, length) })
		if err := errors.Join(withErr, withoutErr); err != nil {
			return nil, err
		}
		scraped, alone = append(scraped, with), append(alone, without)
	}
	fetchTime := func(times []float64) FetchTime { return FetchTime{median(times), quantile(times, 1)} }
	return &Scraping{
		Alone: newSetupDelay(alone), Scraped: newSetupDelay(scraped), FailedFetches: client.failed,
		Metrics: fetchTime(client.metrics), Page: fetchTime(client.page), Search: fetchTime(client.search),
	}, nil
}

// callDuring calls one user after another while f runs. No call waits for the one before, so a stall delays all that it would in service.
func (p *population) callDuring(ctx context.Context, callees *[]int, f func()) (w window, _ error) {
	if err := awaitQuiet(ctx, p.rig); err != nil {
		return w, err
	}
	var mu sync.Mutex
	var calls sync.WaitGroup
	call := func(callee int) {
		start := time.Now()
		dialog, _, err := rig.CallHandset(ctx, p.handsets, p.servers, callee)
		delay := millis(time.Since(start))
		if err == nil {
			err = dialog.Bye(ctx)
		}
		mu.Lock()
		defer mu.Unlock()
		if err != nil {
			w.failed++
		} else {
			w.delays = append(w.delays, delay)
		}
	}
	done := make(chan struct{})
	go func() { f(); close(done) }()
	ticker := time.NewTicker(time.Second / time.Duration(min(steadyRate, p.size))) // no user is called twice in a second
	defer ticker.Stop()
	for {
		callee := (*callees)[0]
		*callees = append((*callees)[1:], callee)
		calls.Go(func() { call(callee) })
		select {
		case <-ticker.C:
		case <-done:
			calls.Wait()
			return w, p.check(ctx)
		}
	}
}
