package sip_test

import (
	"fmt"
	"log/slog"
	"net/netip"
	"strings"
	"sync/atomic"
	"testing"

	"golang.org/x/sys/unix"

	"github.com/pocedge/pocedge/internal/testkit/siptest"
	"github.com/pocedge/pocedge/internal/testkit/testenv"
	"github.com/pocedge/pocedge/sip"
)

func TestAbsentNeighboursHoldUpNobody(t *testing.T) {
	for family, subnet := range map[string]netip.Prefix{"IPv4": netip.MustParsePrefix("198.18.0.0/16"), "IPv6": netip.MustParsePrefix("2001:db8::/64")} {
		t.Run(family, func(t *testing.T) {
			own, live := subnet.Addr().Next(), subnet.Addr().Next().Next()
			edge, phone := testenv.NewHost(t), testenv.NewHost(t)
			testenv.Join(t, edge.End("eth0", fmt.Sprint(own, "/", subnet.Bits())), phone.End("eth0", fmt.Sprint(live, "/", subnet.Bits())))
			local, loop := netip.AddrPortFrom(own, 5060), sip.NewLoop(nil, slog.New(slog.DiscardHandler))
			var agent *sip.Agent
			var sender, unsent, ended, done atomic.Int32
			// On a slow machine sipgo repeats requests meanwhile, from threads that are outside the namespace.
			dropped := func(sip.Drop) {
				if int32(unix.Gettid()) == sender.Load() {
					unsent.Add(1)
				}
			}
			listen := func() (*sip.Agent, error) {
				return sip.Listen(loop, sip.Config{
					Listen: []sip.Endpoint{{Transport: sip.UDP, Addr: local}}, Dropped: dropped,
					Handle: func(tx *sip.ServerTx) {
						_ = edge.Do(func() error { tx.Respond(sip.NewResponse(sip.StatusOK)); return nil }) // else no answer comes
					},
				})
			}
			// The kernel never gives up on a neighbour, so that nothing gets out merely by waiting.
			err := edge.Sysctl("net."+strings.ToLower(family)+".neigh.eth0.retrans_time_ms", "600000")
			if err == nil {
				err = edge.Do(func() (err error) { agent, err = listen(); return err })
			}
			if err != nil {
				t.Fatal(err)
			}
			t.Cleanup(func() { agent.Close(); loop.Close() })
			peer := siptest.Over(t, phone.UDP(netip.AddrPortFrom(live, 5060).String()), local)
			send := func(to netip.Addr) {
				flow, party := sip.Flow{Transport: sip.UDP, Local: local, Remote: netip.AddrPortFrom(to, 5060)}, sip.Address{URI: "sip:ann@poc.example"}
				agent.KeepAlive(flow)
				agent.Send(sip.NewRequest(sip.Info, party.URI, party, party, flow), func(*sip.Response) { ended.Add(1) })
			}
			loop.Post(func() {
				_ = edge.Do(func() error { // else the test finds it not done
					sender.Store(int32(unix.Gettid()))
					// Few neighbours, since all namespaces share the table's limit of 1,024.
					for i, absent := 0, live.Next(); i < 20; i, absent = i+1, absent.Next() {
						for range 50 {
							send(absent)
						}
					}
					send(live) // which is not yet a known neighbour either
					done.Store(1 + unsent.Load())
					return nil
				})
			})
			testenv.Eventually(t, "the loop to get through its sending", func() bool { return done.Load() > 0 })
			if loop.Do(func() {}); done.Load() > 1 || ended.Load() > 0 {
				t.Errorf("%d messages were not sent, and %d transactions ended", done.Load()-1, ended.Load())
			}
			peer.Expect("INFO").OK()
			peer.Sync()
			if edge.Do(func() error { _, err := listen(); return err }) == nil {
				t.Error("a second agent could take the port")
			}
		})
	}
}
