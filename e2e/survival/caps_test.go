package survival

import (
	"sync/atomic"
	"testing"
	"time"
)

func TestOneHandsetCannotFloodItsServer(t *testing.T) {
	t.Parallel()
	const sent, perSecond = 100, 10
	each(t, []string{"tcx", "xdp", "off"}, func(l *lab) {
		c := l.start().standingCall()
		l.configure(settings{"limits.packets_per_second": "10", "limits.floor_per_second": "10"})
		l.reload("msg=reloaded")
		var heard atomic.Int64
		c.core.terminal.listen(func(packet) { heard.Add(1) })

		const relayed, drops = "pocedge_packets_total", "pocedge_drops_total"
		stranger, began, before := l.stranger(), time.Now(), l.metric(relayed)
		for range sent {
			c.access.speak()
			write(c.access.terminal.floor, []byte(floorRequest), c.access.floor)
			write(stranger.speech, stranger.nextSpeech(), c.access.speech)
		}
		l.awaitLonger(0, func() string { return differs("packets counted", l.metric(relayed)-before+l.metric(drops), 3*sent) })
		allowed := int(perSecond * (2 + time.Since(began).Seconds()))
		complaint := exceeds("speech heard", int(heard.Load()), allowed) +
			exceeds("speech and floor messages relayed", l.metric(relayed)-before, 2*allowed) +
			differs("strangers dropped", l.metric(drops+`{reason="stranger"}`), sent)
		if complaint != "" || l.metric(drops+`{reason="rate_limit"}`) == 0 || l.metric(drops+`{reason="floor_limit"}`) == 0 {
			l.Errorf("%s\n%s", complaint, l.metrics())
		}
	})
}
