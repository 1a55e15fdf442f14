// Restorer carries on one stored call until it is killed. It reads the call from its argument.
package main

import (
	"encoding/json"
	"fmt"
	"log"
	"net/netip"
	"os"
	"time"

	"github.com/pocedge/pocedge/bpf"
	"github.com/pocedge/pocedge/proxy"
)

func main() {
	var stored struct {
		Mode   bpf.Mode
		Pin    string
		Legs   [2]proxy.LegState
		Bridge proxy.BridgeState
		Pairs  []proxy.Pair
	}
	check(json.Unmarshal([]byte(os.Args[1]), &stored))
	addresses := []netip.Addr{stored.Legs[proxy.Access].Address, stored.Legs[proxy.Core].Address}
	kernel, _, err := bpf.Open(bpf.Config{Mode: stored.Mode, Pin: stored.Pin, Addresses: addresses})
	check(err)
	ports := proxy.PortRange{First: 10000, Last: 29999}
	relay, err := proxy.New(proxy.Config{
		Access: proxy.SideConfig{Addresses: addresses[:1], Ports: ports},
		Core:   proxy.SideConfig{Addresses: addresses[1:], Ports: ports},
		Kernel: kernel,
	})
	check(err)

	var legs [2]*proxy.Leg
	for side, state := range stored.Legs {
		legs[side], err = relay.RestoreLeg(state, nil)
		check(err)
	}
	check(relay.Rejoin(legs[proxy.Access], legs[proxy.Core], stored.Bridge).Connect(stored.Pairs))
	relay.Restored()
	fmt.Println("restored")
	time.Sleep(time.Hour)
}

func check(err error) {
	if err != nil {
		log.Fatal(err)
	}
}
