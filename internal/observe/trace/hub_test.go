package trace

import (
	"context"
	"testing"

	"github.com/pocedge/pocedge/internal/admin/api"
	"github.com/pocedge/pocedge/internal/testkit/testenv"
)

func TestASlowReaderIsToldWhatItMissed(t *testing.T) {
	r := &Reader{feed: &feed{}, events: make(chan api.Event, 3)}
	r.feed.readers = []*Reader{r}
	for range 10 {
		r.feed.publish(api.Event{Kind: api.SIP})
	}
	ctx, stop := context.WithTimeout(t.Context(), testenv.Patience)
	defer stop()
	var got []api.Event
	err := r.Read(ctx, func(e api.Event, _ bool) error {
		if got = append(got, e); e.Lost > 0 {
			stop()
		}
		return nil
	})
	if err != nil || len(got) != 5 || got[4].Lost != 7 {
		t.Errorf("got %+v, %v; want the start, 3 events and a note of 7", got, err)
	}
}
