package sip

import (
	"fmt"
	"log/slog"
	"maps"
	"slices"
	"testing"
	"testing/synctest"
	"time"
)

func TestLingerersAreForgottenInOrderWhenTheirTimeOrTheRoomIsUp(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		loop := NewLoop(nil, slog.New(slog.DiscardHandler))
		defer loop.Close()
		l := lingerTable[int]{loop: loop, life: time.Minute, room: 3 * (lingerOverhead + 100)}
		after := func(d time.Duration, add int, want string) {
			t.Helper()
			time.Sleep(d)
			synctest.Wait()
			loop.Do(func() {
				if add > 0 {
					l.add(hashKey(add), add, 100)
				}
				equal(t, "left", fmt.Sprint(slices.Sorted(maps.Values(l.entries))), want)
				equal(t, "size", l.size, len(l.entries)*(lingerOverhead+100))
			})
		}
		after(0, 1, "[1]")
		after(time.Minute-1, 2, "[1 2]")
		after(1, 3, "[2 3]")
		after(time.Second, 4, "[2 3 4]")
		after(time.Second, 5, "[3 4 5]")
		after(time.Minute+lingerStep, 0, "[]")
		after(0, 6, "[6]") // an emptied table starts again
		after(time.Minute, 0, "[]")
	})
}
