package proxy

import (
	"testing"

	"github.com/pocedge/pocedge/bpf"
)

func TestATableOfSSRCsIsBoundedAndKeepsItsNewest(t *testing.T) {
	var table map[int]bool
	for key := range maxRemembered + 50 {
		if table = remember(table, key, true); !table[key] || len(table) != min(key+1, maxRemembered) {
			t.Fatalf("%d entries after key %d, which is there: %t", len(table), key, table[key])
		}
	}
}

func TestTalkersTakeTurnsInTheKernelsTable(t *testing.T) {
	ts := talkers{state: &bpf.State{}}
	size := uint32(len(ts.state.Talkers))
	ts.get(1).Packets, ts.get(2).Octets = 5, 6
	for ssrc := range size + 1 {
		ts.get(100 + ssrc)
	}
	equal(t, "talkers set aside, of those with something left out", len(ts.rest), 2)
	equal(t, "their figures", [2]uint32{ts.find(1).Packets, ts.find(2).Octets}, [2]uint32{5, 6})
	equal(t, "talkers set aside afterwards", len(ts.rest), 0)
	equal(t, "the latest is still in the table", ts.shared(100+size) != nil, true)
}

func TestWhereReorderingEndsAndARestartBegins(t *testing.T) {
	r := onLoopback(t)
	c := r.call()
	r.miss(c, serverSSRC, 100, 100-window+1, 100-window) // a straggler, then a restart
	c.say(serverSSRC, 101-window)
	c.handset.rtp.expect(heardAs(serverSSRC, 101-window, 99-window, true))

	c = r.call()
	r.miss(c, serverSSRC, 100, 103, 102, 102)
	c.say(serverSSRC, 103-window+1, 103+window, 103)
	c.handset.rtp.expect(heardAs(serverSSRC, 103+window, 100+window, true), heardAs(serverSSRC, 103, 100, false))
	r.awaitDrops("late", 1)
}

func TestAnUnlistedPacketOfAnotherStreamTakesNoNumber(t *testing.T) {
	r := onLoopback(t)
	c := r.call()
	c.server.rtp.send(speech(20, 0, 1)) // before any speech
	c.say(0, 2)
	c.handset.rtp.expect(speech(handsetType, 0, 2))
	c.server.rtp.send(speech(20, 7, 3))
	c.say(7, 4)
	c.handset.rtp.expect(speech(handsetType, 7, 4))

	// The next number is the first that continues a stream.
	c.server.rtp.send(speech(20, 7, 4+window))
	c.say(7, 5+window)
	c.handset.rtp.expect(heardAs(7, 5+window, 4+window, true))
}
