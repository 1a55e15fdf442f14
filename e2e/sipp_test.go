package e2e

import (
	"encoding/binary"
	"fmt"
	"net/netip"
	"os"
	"os/exec"
	"path/filepath"
	"regexp"
	"slices"
	"strconv"
	"strings"

	"github.com/pocedge/pocedge/internal/testkit/testenv"
)

const scenarioFolder = "../deploy/sipp"

// sipp is one running scenario.
type sipp struct {
	*testenv.Process
	lab  *lab
	site *site
	name string
}

// play starts the site's part of a flow, and returns once it listens.
func (l *lab) play(s *site, flow string, options ...string) *sipp {
	l.t.Helper()
	p := &sipp{s.Run(l.sippCommand(s, flow, options...)), l, s, flow + "/" + s.role}
	l.peers = append(l.peers, p)
	l.await(p.name+" to listen", func() bool { return p.Exited() || listens(p.Pid(), s.address, s.transport == "t1") })
	return p
}

func (l *lab) sippCommand(s *site, flow string, options ...string) *exec.Cmd {
	t := l.t
	t.Helper()
	path, err := filepath.Abs(filepath.Join(scenarioFolder, flow, s.role+".xml"))
	must(t, err)
	scenario, err := os.ReadFile(path)
	must(t, err)
	args := []string{
		netip.AddrPortFrom(s.edge, 5060).String(), "-sf", path, "-t", s.transport,
		"-i", s.address.String(), "-p", "5060", "-bind_local", "-mi", s.address.String(), "-key", "far", s.far,
		"-nostdin", "-max_recv_loops", "1", "-max_socket", "10", "-default_behaviors", "abortunexp",
		"-trace_msg", "-message_file", "/dev/stdout", "-trace_err", "-error_file", "/dev/stdout", "-trace_logs", "-log_file", "/dev/stdout",
	}
	if !strings.Contains(string(scenario), "stop_gracefully") {
		args = append(args, "-m", "1", "-r", "1000", "-oocsn", "ooc_default")
	}
	if strings.Contains(string(scenario), `"cued"`) {
		args = append(args, "-set", "cued", "1")
	}
	cmd := exec.Command(testenv.NeedProgram(t, "sipp"), append(args, options...)...)
	cmd.Dir = t.TempDir()
	return cmd
}

// listens reports whether the process's network has a socket on port 5060 of the address.
func listens(pid int, address netip.Addr, stream bool) bool {
	table, local := map[bool]string{false: "udp", true: "tcp"}[stream], ""
	if address.Is6() {
		table += "6"
	}
	for word := range slices.Chunk(address.AsSlice(), 4) {
		local += fmt.Sprintf("%08X", binary.NativeEndian.Uint32(word))
	}
	sockets, _ := os.ReadFile(fmt.Sprintf("/proc/%d/net/%s", pid, table))
	return regexp.MustCompile(fmt.Sprintf(`: %s:%04X 0+:0000 `, local, 5060)).Match(sockets)
}

var complaint = regexp.MustCompile(`.*(Aborting call|Failed regexp|Regexp matched but|with check_it).*`)

// failure says why the scenario has failed, if it has.
func (p *sipp) failure() string {
	if line := complaint.FindString(p.Output()); line != "" {
		return line
	}
	if p.Exited() && p.Wait() != nil {
		return p.Wait().Error()
	}
	return ""
}

// finish waits for the scenarios to end with success.
func (l *lab) finish(peers ...*sipp) {
	l.t.Helper()
	for _, p := range peers {
		l.await(p.name+" to end", func() bool { return p.Exited() && p.failure() == "" })
		if !regexp.MustCompile(`Successful call +\| +\d+ +\| +[1-9]`).MatchString(p.Output()) {
			l.t.Fatalf("%s ended without a successful call", p.name)
		}
	}
}

// reach waits until the scenario holds at a named point, and returns its Call-ID.
func (p *sipp) reach(point string) string {
	p.lab.t.Helper()
	logged := regexp.MustCompile(`(?m)^` + point + ` in (\S+)\n`)
	p.lab.await(p.name+" to reach "+point, func() bool { return logged.MatchString(p.Output()) })
	return logged.FindStringSubmatch(p.Output())[1]
}

// pass lets the scenario go on from a named point.
func (p *sipp) pass(point string) {
	t := p.lab.t
	t.Helper()
	callID := p.reach(point)
	network := map[string]string{"u1": "udp", "t1": "tcp"}[p.site.transport]
	conn, err := p.site.DialContext(t.Context(), network, netip.AddrPortFrom(p.site.address, 5060).String())
	must(t, err)
	t.Cleanup(func() { conn.Close() })
	_, err = fmt.Fprintf(conn, "CUE sip:%s SIP/2.0\r\nTo: <sip:%[1]s>\r\nCall-ID: %s\r\nCSeq: 1 CUE\r\nContent-Length: 0\r\n\r\n", point, callID)
	must(t, err)
}

// settled waits until the edge has taken the scenario's ACK, as it has once it answers the OPTIONS behind it.
func (p *sipp) settled() {
	p.lab.t.Helper()
	p.lab.await("the edge to take the ACK of "+p.name, func() bool { return len(p.received(`\nCSeq: \d+ OPTIONS`)) > 0 })
}

// received lists the messages that have come so far, of those that match.
func (p *sipp) received(expression string) (messages []string) {
	// The rule need not begin a line: SIPp warns of a stall, and ends no warning with a newline.
	for _, entry := range strings.Split(p.Output(), "-----------------------------------------------") {
		if _, message, found := strings.Cut(entry, " message received "); found && regexp.MustCompile(expression).MatchString(message) {
			messages = append(messages, message)
		}
	}
	return messages
}

// edgeMedia is where the edge takes speech and floor messages, by the nth
// description that it has sent, counting from 0. A floor may be absent.
func (p *sipp) edgeMedia(n int) (speech, floor netip.AddrPort) {
	p.lab.t.Helper()
	var descriptions []string
	p.lab.await("SDP at "+p.name, func() bool {
		// A message that was repeated counts once.
		descriptions = descriptions[:0]
		for _, message := range p.received("\nm=audio ") {
			if body := regexp.MustCompile(`(?s)\nv=0\r\n.*\r\n`).FindString(message); !slices.Contains(descriptions, body) {
				descriptions = append(descriptions, body)
			}
		}
		return len(descriptions) > n
	})
	field := func(prefix string) string {
		_, rest, _ := strings.Cut(descriptions[n], "\n"+prefix)
		return regexp.MustCompile(`[ \r]`).Split(rest, 2)[0]
	}
	port := func(prefix string) netip.AddrPort {
		number, _ := strconv.ParseUint(field(prefix), 10, 16)
		return netip.AddrPortFrom(ip(field("c=IN IP4 ")+field("c=IN IP6 ")), uint16(number))
	}
	return port("m=audio "), port("m=application ")
}
