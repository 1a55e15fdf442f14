package e2e

import (
	"bytes"
	"regexp"
	"slices"
	"testing"

	"github.com/pocedge/pocedge/internal/testkit/testenv"
)

func TestPrimaryInterruptsSecondary(t *testing.T) {
	each(t, modes, func(l *lab, mode string) {
		t := l.t
		l.serve(settings{"fastpath.mode": mode, "timers.hold": "3s"}) // longer than a busy machine stalls a burst
		secondary := l.outgoing("simultaneous")
		primary := &call{lab: l, phone: l.terminal(l.handset, 10), server: l.terminal(l.core, 10), bob: newVoice(t, 0xc0c)}
		handset, core := secondary.handsetSIP, secondary.coreSIP
		handset.reach("open")
		core.pass("secondary")
		core.reach("talking")
		secondary.aim()
		primary.phone.aim(handset, 1)
		primary.server.aim(core, 1)

		secondary.server.says(floorTaken, secondary.phone)
		heard := secondary.server.talks(secondary.bob.next(100), secondary.phone)

		// The primary's speech follows its Taken at once, and none of it may be lost.
		primary.server.floor.send([]byte(floorTaken))
		heard = append(heard, primary.server.talks(primary.bob.next(1), primary.phone)...)
		primary.phone.floor.nextFloor(floorTaken[0])
		l.expectDrops(100, func() {
			for range 100 {
				secondary.server.speech.send(secondary.bob.next(1)...)
				heard = append(heard, primary.server.talks(primary.bob.next(1), primary.phone)...)
			}
		})
		secondary.phone.speech.expectNothing()
		secondary.server.says(floorTaken, secondary.phone) // an unheard call's floor still gets through
		primary.server.says(floorIdle, primary.phone)

		resumed := secondary.talkUntilHeard(100)
		if resumed[0].Payload[1]&0x80 == 0 {
			t.Error("the secondary resumed without the marker bit")
		}
		heard = append(heard, resumed...)
		expectFlawlessStreams(t, heard, 2)
		l.expectPath(mode, len(heard))

		core.pass("talking")
		l.finish(core)
		secondary.end(handset, "open")
	})
}

// talkUntilHeard keeps the server talking until its speech gets through, and then for count packets.
func (c *call) talkUntilHeard(count int) (heard []testenv.Datagram) {
	c.t.Helper()
	c.await("the speech to be heard again", func() bool {
		c.server.speech.send(c.bob.next(1)...)
		return len(c.phone.speech.arrived) > 0
	})
	for _, packet := range c.bob.next(count) {
		c.server.speech.send(packet)
		// All but the marker and the sequence number must be as sent.
		for len(heard) == 0 || !bytes.Equal(heard[len(heard)-1].Payload[4:], packet[4:]) {
			heard = append(heard, c.phone.speech.next())
		}
	}
	return heard
}

// expectFlawlessStreams has tshark's RTP analysis confirm that no stream shows loss or another problem.
func expectFlawlessStreams(t *testing.T, packets []testenv.Datagram, streams int) {
	t.Helper()
	analyse := func(packets []testenv.Datagram) (flawless int, table string) {
		table = testenv.Tshark(t, testenv.WritePcap(t, packets), "-q", "-d", "udp.port==7000-7010,rtp", "-z", "rtp,streams")
		return len(regexp.MustCompile(`(?m) g711A +\d+ +0 \(0\.0%\)[ \d.-]+$`).FindAllString(table, -1)), table
	}
	if flawless, table := analyse(packets); flawless != streams {
		t.Errorf("want %d streams with no loss and no problem:\n%s", streams, table)
	}
	if flawless, table := analyse(slices.Delete(slices.Clone(packets), 10, 11)); flawless == streams {
		t.Errorf("the analysis missed a packet taken out on purpose:\n%s", table)
	}
}
