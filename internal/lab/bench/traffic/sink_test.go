package traffic

import (
	"bytes"
	"net"
	"net/netip"
	"testing"
	"time"

	"github.com/cilium/ebpf"

	"github.com/pocedge/pocedge/internal/host/ktime"
	"github.com/pocedge/pocedge/internal/testkit/testenv"
	"github.com/pocedge/pocedge/tbcp"
)

const floorPort = 40002

var paths = []Path{
	{netip.MustParseAddrPort("192.0.2.1:10000"), netip.MustParseAddrPort("10.64.0.1:40000")},
	{netip.MustParseAddrPort("192.0.2.1:10002"), netip.MustParseAddrPort("10.64.0.2:40000")},
}

func must(t *testing.T, err error) {
	t.Helper()
	if err != nil {
		t.Fatal(err)
	}
}

func rtp(codec Codec, flow int, count uint32, sent int64) []byte {
	packet := make([]byte, rtpSize+codec.Size)
	writeRTP(packet, codec.PayloadType, flow, count, sent)
	return packet
}

func framed(path Path, payload []byte) []byte {
	frame := append(make([]byte, headersSize), payload...)
	writeHeaders(frame, net.HardwareAddr{2, 0, 0, 0, 0, 1}, net.HardwareAddr{2, 0, 0, 0, 0, 2}, path)
	return frame
}

func ago(d time.Duration) int64 { return int64(ktime.Now() - d) }

// feeder returns a function that gives a new sink a frame, and returns what the frame added.
func feeder(t *testing.T) func(frame []byte) (added *Tally, passed bool) {
	testenv.NeedRoot(t)
	sink, err := NewSink(paths, floorPort)
	must(t, err)
	t.Cleanup(func() { sink.Close() })
	return func(frame []byte) (*Tally, bool) {
		before, err := sink.Tally()
		must(t, err)
		verdict, err := sink.objects.Take.Run(&ebpf.RunOptions{Data: frame})
		must(t, err)
		after, err := sink.Tally()
		must(t, err)
		after.Since(before)
		const xdpPass = 2
		return after, verdict == xdpPass
	}
}

func TestSinksCountNoDamagedPacket(t *testing.T) {
	feed := feeder(t)
	for i, codec := range []Codec{AMR, G711} {
		packet := rtp(codec, i, 1, ago(0))
		for at := range packet {
			damaged := bytes.Clone(packet)
			damaged[at] ^= 0x10
			// The checksums are right, as they are after a relay that does the damage.
			if added, _ := feed(framed(paths[i], damaged)); added.Invalid != 1 || added.Delivered != 0 {
				t.Errorf("%s: the XDP sink takes damage to byte %d", codec, at)
			}
			if _, _, _, intact := readRTP(damaged); intact {
				t.Errorf("%s: the socket sink takes damage to byte %d", codec, at)
			}
		}
		for at := ipAt; at < headersSize; at++ {
			frame := framed(paths[i], packet)
			frame[at] ^= 0x10
			if added, _ := feed(frame); added.Delivered != 0 {
				t.Errorf("%s: the sink takes damage to byte %d of the headers", codec, at)
			}
		}
		if added, _ := feed(framed(paths[1-i], packet)); added.Invalid != 1 {
			t.Errorf("%s: the sink takes a packet on another flow's path", codec)
		}
		if added, _ := feed(framed(paths[i], packet)); added.Delivered != 1 {
			t.Errorf("%s: the sink refuses the intact packet", codec)
		}
		if added, _ := feed(framed(paths[i], packet)); added.Delivered != 0 || added.Disordered != 1 {
			t.Errorf("%s: the sink counts a packet twice", codec)
		}
	}
}

func TestSinkTimesPacketsAndTaken(t *testing.T) {
	feed := feeder(t)
	within := func(what string, h *Histogram, least time.Duration, start time.Time) {
		if got, most := h.Quantile(1), least+time.Since(start); got < least*97/100 || got > most*103/100 {
			t.Errorf("%s: got %s, want %s to %s", what, got, least, most)
		}
	}
	for i, age := range []time.Duration{time.Millisecond, 2 * Deadline, time.Second} {
		start := time.Now()
		added, _ := feed(framed(paths[0], rtp(AMR, 0, uint32(i+1), ago(age))))
		within("RTP", &added.Delays, age, start)
		if age > Deadline && added.Late != 1 {
			t.Errorf("a packet of %s is not late", age)
		}
	}

	floor := Path{paths[0].From, netip.AddrPortFrom(paths[0].To.Addr(), floorPort)}
	start := time.Now()
	taken, err := tbcp.Marshal(1, tbcp.Taken{URI: talker, SSRC: uint32(ago(50 * time.Millisecond))})
	must(t, err)
	added, _ := feed(framed(floor, taken))
	within("Taken", &added.FloorDelays, 50*time.Millisecond, start)

	connect, err := tbcp.Marshal(1, tbcp.Connect{Inviter: talker})
	must(t, err)
	if _, passed := feed(framed(floor, connect)); !passed {
		t.Error("Connect does not reach the handset")
	}
}

func TestSocketSinkFindsGaps(t *testing.T) {
	r := &Received{}
	for _, count := range []uint32{1, 2, 5, 5, 4, 6} {
		r.take(rtp(G711, 7, count, 1000), 3000)
	}
	r.take([]byte("short"), 3000)
	if got, want := [...]uint64{r.Flows, r.Delivered, r.Missing, r.Disordered, r.Invalid}, [...]uint64{1, 4, 2, 2, 1}; got != want {
		t.Errorf("flows, delivered, missing, disordered, invalid: got %v, want %v", got, want)
	}
}

func TestObjectsMatchSource(t *testing.T) { testenv.CheckObjects(t, "sink.go") }
