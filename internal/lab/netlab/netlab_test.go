package netlab_test

import (
	"errors"
	"net"
	"net/netip"
	"os"
	"os/exec"
	"strings"
	"syscall"
	"testing"
	"time"

	"github.com/pocedge/pocedge/internal/testkit/testenv"
)

// deliver checks that a single datagram arrives.
func deliver(t *testing.T, from, to *net.UDPConn) {
	t.Helper()
	if _, err := from.WriteTo([]byte("hello"), to.LocalAddr()); err != nil {
		t.Fatal(err)
	}
	_ = to.SetReadDeadline(time.Now().Add(testenv.Patience))
	buffer := make([]byte, 16)
	n, source, err := to.ReadFrom(buffer)
	if err != nil || string(buffer[:n]) != "hello" || source.String() != from.LocalAddr().String() {
		t.Fatalf("got %q from %v, %v", buffer[:n], source, err)
	}
}

func TestFirstPacketCrossesARouter(t *testing.T) {
	a, router, b := testenv.NewHost(t), testenv.NewHost(t), testenv.NewHost(t)
	far := b.End("eth0", "198.51.100.2/24", "2001:db8:2::2/64")
	far.GRO = true
	testenv.Join(t, a.End("eth0", "192.0.2.2/24", "2001:db8:1::2/64"), router.End("a", "192.0.2.1/24", "2001:db8:1::1/64"))
	testenv.Join(t, far, router.End("b", "198.51.100.1/24", "2001:db8:2::1/64"))
	router.Forward()
	a.Route("0.0.0.0/0", "192.0.2.1")
	a.Route("::/0", "2001:db8:1::1")
	deliver(t, a.UDP("192.0.2.2:0"), b.UDP("198.51.100.2:0"))
	deliver(t, a.UDP("[2001:db8:1::2]:0"), b.UDP("[2001:db8:2::2]:0"))
}

func TestFirstPacketCrossesABridge(t *testing.T) {
	a, hub, b := testenv.NewHost(t), testenv.NewHost(t), testenv.NewHost(t)
	if err := hub.AddBridge("br0"); err != nil {
		t.Fatal(err)
	}
	portA, portB := hub.End("a"), hub.End("b")
	portA.Bridge, portB.Bridge = "br0", "br0"
	testenv.Join(t, a.End("eth0", "192.0.2.1/24", "2001:db8::1/64"), portA)
	testenv.Join(t, b.End("eth0", "192.0.2.2/24"), portB)
	if err := b.AddAddress("eth0", netip.MustParsePrefix("2001:db8::2/64")); err != nil {
		t.Fatal(err)
	}
	deliver(t, a.UDP("[2001:db8::1]:0"), b.UDP("[2001:db8::2]:0"))
	deliver(t, a.UDP("192.0.2.1:0"), b.UDP("192.0.2.2:0"))
}

func TestNewNamespaceHasOnlyLoopback(t *testing.T) {
	host := testenv.NewHost(t)
	deliver(t, host.UDP("127.0.0.1:0"), host.UDP("127.0.0.1:0"))
	if _, err := host.Netlink().RouteGet(net.IPv4(192, 0, 2, 1)); !errors.Is(err, syscall.ENETUNREACH) {
		t.Errorf("route out: got %v, want none", err)
	}
}

func TestDoAndStartEnterTheSameNamespace(t *testing.T) {
	const self = "/proc/thread-self/ns/net"
	host := testenv.NewHost(t)
	var inside string
	if err := host.Do(func() (err error) { inside, err = os.Readlink(self); return err }); err != nil {
		t.Fatal(err)
	}
	if outside, _ := os.Readlink(self); outside == inside {
		t.Errorf("in %s both during Do and after it", inside)
	}
	host.Run(exec.Command("readlink", self)).Await(inside)
}

func TestCloseKillsCommands(t *testing.T) {
	host := testenv.NewHost(t)
	sleeper := host.Run(exec.Command("sleep", "600"))
	host.Close()
	if err := sleeper.Wait(); err == nil || !strings.Contains(err.Error(), "killed") {
		t.Errorf("got %v, want the command killed", err)
	}
}

func TestSysctlRefusesSettingsOfTheWholeMachine(t *testing.T) {
	err := testenv.NewHost(t).Sysctl("kernel.no_such_setting", "1")
	if err == nil || !strings.Contains(err.Error(), "not local") {
		t.Errorf("got %v", err)
	}
}
