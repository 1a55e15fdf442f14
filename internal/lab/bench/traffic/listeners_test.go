package traffic

import (
	"net/netip"
	"testing"
	"time"

	"github.com/cilium/ebpf"

	"github.com/pocedge/pocedge/internal/testkit/testenv"
	"github.com/pocedge/pocedge/tbcp"
)

func TestListenersCountOnlyTheirOwnPackets(t *testing.T) {
	testenv.NeedRoot(t)
	var l *Listeners
	const loopback = 1
	must(t, testenv.NewHost(t).Do(func() (err error) {
		l, err = Listen(loopback, paths[0].To.Addr(), paths[0].To.Port(), floorPort)
		return err
	}))
	defer l.Close()
	feed := func(path Path, payload []byte) (passed bool) {
		verdict, err := l.objects.Hear.Run(&ebpf.RunOptions{Data: framed(path, payload)})
		must(t, err)
		return verdict == 0
	}
	speech := func(member, count uint32, age time.Duration) []byte {
		packet := amrPacket(1)
		wire.PutUint64(packet[stampAt:], uint64(ago(age)))
		wire.PutUint32(packet[memberAt:], member)
		wire.PutUint32(packet[memberAt+4:], count)
		return packet
	}
	floor := func(message tbcp.Message) (passed bool) {
		packet, err := tbcp.Marshal(1, message)
		must(t, err)
		return feed(Path{paths[1].From, netip.AddrPortFrom(paths[1].To.Addr(), floorPort)}, packet)
	}

	feed(paths[1], speech(1, 1, time.Second))
	feed(paths[1], speech(1, 3, 0))
	feed(paths[1], speech(1, 3, 0))
	feed(paths[0], speech(1, 2, 0))
	stranger := speech(0, 1, 0)
	stranger[8]++
	feed(paths[0], stranger)
	if floor(tbcp.Taken{URI: talker}) || !floor(tbcp.Connect{Inviter: talker}) {
		t.Error("want Taken to be taken, and Connect to reach the handset")
	}
	heard, err := l.Heard(2)
	must(t, err)
	if m := heard.Members[1]; m.Packets != 2 || m.Slowest < time.Second || m.FirstPacket == 0 || m.Taken < m.FirstPacket ||
		heard.Members[0] != (Listener{}) || heard.Crossed != 2 || heard.Disordered != 1 {
		t.Errorf("got %+v", heard)
	}
}

func TestBurstPacketsAreAMR(t *testing.T) {
	// RFC 4867 4.3: 4 bits of mode request, and 6 of contents and 244 of speech for each frame.
	for frames, want := range map[int]struct {
		size     int
		contents uint32
	}{1: {32, 0b1111_001111 << 22}, 3: {95, 0b1111_101111_101111_001111 << 10}} {
		if payload := amrPacket(frames)[rtpSize:]; len(payload) != want.size || wire.Uint32(payload) != want.contents {
			t.Errorf("%d frames: got %x", frames, payload)
		}
	}
}

func TestChecksumOfAnOddLength(t *testing.T) {
	if got := checksum([]byte{0x00, 0x01, 0xF2, 0x03, 0xF4, 0xF5, 0xF6}, 0); got != ^uint16(0xDCFB) {
		t.Errorf("got %#x", got)
	}
}

func TestObjectsMatchSourceForListeners(t *testing.T) { testenv.CheckObjects(t, "listeners.go") }
