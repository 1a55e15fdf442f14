package cluster

import (
	"fmt"
	"io"
	"net/http"
	"net/netip"
	"os/exec"
	"regexp"
	"slices"
	"strconv"
	"strings"
	"syscall"

	"github.com/vishvananda/netlink"

	"github.com/pocedge/pocedge/internal/testkit/testenv"
)

// host is a machine that runs pocedge for one node.
type host struct {
	*testenv.Host
	lab          *lab
	name, folder string
	config       string
	program      string
	edge         *testenv.Process
}

// newHost gives a host the shipped configuration, with the node's number in its addresses.
func (l *lab) newHost(node int) *host {
	l.Helper()
	l.hosts++
	h := &host{Host: testenv.NewHost(l), lab: l, name: fmt.Sprint("host", l.hosts), folder: l.TempDir(), program: testenv.Binary(l)}
	l.plug(h.End("access", fmt.Sprintf("192.0.2.%d/24", 10+l.hosts)), h.name+"access")
	l.plug(h.End("core", fmt.Sprintf("198.51.100.%d/24", 10+l.hosts)), h.name+"core")
	pins := l.TempDir()
	l.must(syscall.Mount("bpf", pins, "bpf", 0, ""))
	l.Cleanup(func() { l.must(syscall.Unmount(pins, syscall.MNT_DETACH)) })
	l.write(h.folder, "redis.password", redisPassword+"\n")
	h.config = strings.ReplaceAll(l.shipped("pocedge.yaml"), ".1:5060", fmt.Sprintf(".%d:5060", node)) +
		fmt.Sprintf("fastpath: {pin: %q}\ntimers: {attempts: 30, failover: 20s}\nlog: {level: %s}\n", pins+"/pocedge", l.logLevel)
	return h
}

func (h *host) pocedge(args ...string) *testenv.Process {
	return h.Run(exec.Command(h.program, args...))
}

func (h *host) configFile() string { return h.lab.write(h.folder, "pocedge.yaml", h.config) }

func (h *host) start() {
	h.lab.Helper()
	edge := h.pocedge("serve", "-c", h.configFile())
	h.edge = edge
	edge.Await("msg=ready")
	h.lab.Cleanup(func() {
		if output := edge.Output(); strings.Contains(output, redisPassword) || strings.Contains(output, "internal fault") {
			h.lab.Errorf("%s logged the password or a fault", h.name)
		}
	})
}

func (h *host) stop() {
	h.lab.Helper()
	h.edge.Signal(syscall.SIGTERM)
	h.lab.must(h.edge.Wait())
}

// loneHost returns a node's only host, which has the addresses for good. It is not started.
func (l *lab) loneHost(node int) *host {
	l.Helper()
	h := l.newHost(node)
	l.must(h.AddAddress("access", netip.MustParsePrefix(fmt.Sprintf("192.0.2.%d/24", node))))
	l.must(h.AddAddress("core", netip.MustParsePrefix(fmt.Sprintf("198.51.100.%d/24", node))))
	return h
}

func (h *host) serve() *host {
	h.lab.Helper()
	h.start()
	h.lab.await(h.name+" to serve", h.ready)
	return h
}

// pair starts node 1 on two hosts with keepalived. When two masters meet, the one
// with the higher address stays, and that is the second of these.
func (l *lab) pair(firstActive bool) (active, standby *host) {
	l.Helper()
	active, standby = l.unguardedPair(firstActive)
	standby.guard()
	return active, standby
}

// unguardedPair leaves out the standby's keepalived.
func (l *lab) unguardedPair(firstActive bool) (active, standby *host) {
	l.Helper()
	if active, standby = l.newHost(1), l.newHost(1); !firstActive {
		active, standby = standby, active
	}
	active.start()
	standby.start()
	active.keepAlive()
	l.await("the first owner", active.ready)
	l.balance(map[int]string{1: open})
	return active, standby
}

// guard makes a standby ready to take the addresses.
func (h *host) guard() {
	h.lab.Helper()
	h.keepAlive().Await("Entering BACKUP STATE")
}

func (h *host) keepAlive() *testenv.Process {
	config := h.lab.shipped("keepalived.conf")
	if h.lab.patient {
		config = regexp.MustCompile(`advert_int \S+`).ReplaceAllString(config, "advert_int 0.5")
	}
	file := h.lab.write(h.folder, "keepalived.conf", config)
	return h.lab.runFamily(h.Host, "keepalived", "--dont-fork", "--log-console", "--no-syslog", "--vrrp", "-f", file, "-p", h.folder+"/main.pid", "-r", h.folder+"/vrrp.pid")
}

// cutOff takes the host out of both switches. It keeps its carrier, and so learns nothing.
func (h *host) cutOff() {
	h.eachPort(func(nl *netlink.Handle, port, _ netlink.Link) error { return nl.LinkSetNoMaster(port) })
}

func (h *host) reconnect() { h.eachPort((*netlink.Handle).LinkSetMaster) }

func (h *host) eachPort(change func(nl *netlink.Handle, port, bridge netlink.Link) error) {
	nl := h.lab.wiring.Netlink()
	for _, side := range []string{"access", "core"} {
		port, err := nl.LinkByName(h.name + side)
		h.lab.must(err)
		bridge, err := nl.LinkByName(side)
		h.lab.must(err)
		h.lab.must(change(nl, port, bridge))
	}
}

func (h *host) hasAddresses() bool {
	addresses, _ := h.Netlink().AddrList(nil, netlink.FAMILY_V4) // an interrupted dump is asked for again
	return slices.ContainsFunc(addresses, func(a netlink.Addr) bool { return a.IP.String() == "198.51.100.1" })
}

func (h *host) get(path string) (body string, ok bool) {
	client := http.Client{Timeout: testenv.Patience, Transport: &http.Transport{DialContext: h.DialContext, DisableKeepAlives: true}}
	response, err := client.Get("http://127.0.0.1:9360" + path)
	if err != nil {
		return "", false
	}
	defer response.Body.Close()
	text, err := io.ReadAll(response.Body)
	return string(text), err == nil && response.StatusCode == http.StatusOK
}

func (h *host) ready() bool {
	_, ready := h.get("/readyz")
	return ready
}

// metric sums the series of a name, which may go on with labels. It is -1 if there is none.
func (h *host) metric(name string) int {
	text, _ := h.get("/metrics")
	sum, found := 0.0, false
	for line := range strings.Lines(text) {
		if rest, ok := strings.CutPrefix(line, "pocedge_"+name); ok && (rest[0] == ' ' || rest[0] == '{') {
			value, err := strconv.ParseFloat(strings.TrimSpace(rest[strings.LastIndex(rest, " "):]), 64)
			h.lab.must(err)
			sum, found = sum+value, true
		}
	}
	if !found {
		return -1
	}
	return int(sum)
}

// reaches waits for a metric to have a value.
func (h *host) reaches(name string, want int) {
	h.lab.Helper()
	h.lab.await(fmt.Sprintf("%s of %s to be %d", name, h.name, want), func() bool { return h.metric(name) == want })
}

// copies waits until the host has the records of so many users, and the one that lists their sessions' ports.
func (h *host) copies(users int) {
	h.lab.Helper()
	h.reaches("cluster_records", users+1)
}

// holds waits until the host serves so many sessions and calls.
func (h *host) holds(sessions, calls int) {
	h.lab.Helper()
	h.reaches("sessions", sessions)
	h.reaches("calls", calls)
}

// standsBy waits until the host serves nothing, and has nothing in the kernel.
func (h *host) standsBy() {
	h.lab.Helper()
	h.reaches("cluster_owner", 0)
	h.lab.await(h.name+" to clear the kernel", func() bool {
		cleanup := h.pocedge("cleanup", "-c", h.configFile())
		if cleanup.Wait() != nil { // the edge still has the pins
			return false
		} else if !strings.Contains(cleanup.Output(), "nothing is pinned") {
			h.lab.Fatalf("%s left its flows behind: %s", h.name, cleanup.Output())
		}
		return true
	})
}
