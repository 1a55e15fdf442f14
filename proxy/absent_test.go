package proxy

import (
	"net/netip"
	"testing"

	"golang.org/x/sys/unix"

	"github.com/pocedge/pocedge/internal/testkit/testenv"
)

func TestAbsentNeighboursCostOthersOnTheirPortNothing(t *testing.T) {
	edge, phone := testenv.NewHost(t), testenv.NewHost(t)
	testenv.Join(t, edge.End("eth0", "198.18.0.1/16"), phone.End("eth0", "198.18.0.2/16"))
	must(t, edge.Sysctl("net.ipv4.neigh.eth0.retrans_time_ms", "600000"))
	shared := &socket{local: netip.MustParseAddrPort("198.18.0.1:10000")}
	live := &port{phone.UDP("198.18.0.2:4000"), t, shared.local}
	setOption(t, live, unix.IPPROTO_IP, unix.IP_RECVTOS, 1)
	out := outbox{counts: new(counts)}
	out.initHeaders()
	must(t, edge.Do(func() (err error) {
		if shared.fd, err = bindUDP(shared.local, mediaDSCP); err != nil {
			return err
		}
		// Few, since all namespaces share the limit on the neighbour table.
		for i, absent := 0, live.addr().Addr().Next(); i < 20; i, absent = i+1, absent.Next() {
			for range 50 {
				out.add(target{shared, endpoint{absent.As16(), 4000}}, []byte("unheard"))
			}
		}
		for range 2 {
			out.add(target{shared, endpoint{live.addr().Addr().As16(), 4000}}, []byte("heard"))
		}
		out.flush()
		return nil
	}))
	defer unix.Close(shared.fd)
	equal(t, "packets not sent", out.counts.drops[dropSendFailed].Load(), 0)
	live.expect([]byte("heard"))
	equal(t, "DSCP", receiveDSCP(t, live), mediaDSCP)
}
