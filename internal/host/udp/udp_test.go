package udp

import (
	"net"
	"testing"
	"time"

	"golang.org/x/sys/unix"

	"github.com/pocedge/pocedge/internal/testkit/testenv"
)

func listen(t *testing.T) *net.UDPConn {
	t.Helper()
	conn, err := net.ListenUDP("udp4", &net.UDPAddr{IP: net.IPv4(127, 0, 0, 1)})
	if err != nil {
		t.Fatal(err)
	}
	t.Cleanup(func() { conn.Close() })
	return conn
}

func TestATwinReceivesNothing(t *testing.T) {
	first := listen(t)
	raw, _ := first.SyscallConn()
	address := first.LocalAddr().(*net.UDPAddr)
	for range 3 { // the filter must outlast the twin that it came with
		twin, err := unix.Socket(unix.AF_INET, unix.SOCK_DGRAM, 0)
		if err == nil {
			_ = raw.Control(func(fd uintptr) { err = share(int(fd), twin, Sockaddr(address.AddrPort())) })
		}
		for i := 0; i < 20 && err == nil; i++ {
			if _, err = listen(t).WriteTo([]byte("x"), address); err == nil {
				_ = first.SetReadDeadline(time.Now().Add(testenv.Patience))
				_, err = first.Read(make([]byte, 1))
			}
		}
		if unix.Close(twin); err != nil {
			t.Fatal(err)
		}
	}
}
