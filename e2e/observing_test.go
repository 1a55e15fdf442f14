package e2e

import (
	"encoding/hex"
	"encoding/json"
	"errors"
	"fmt"
	"os"
	"os/exec"
	"path/filepath"
	"regexp"
	"slices"
	"strings"
	"syscall"
	"testing"

	"github.com/google/go-cmp/cmp"

	"github.com/pocedge/pocedge/internal/admin/api"
	"github.com/pocedge/pocedge/internal/testkit/kerneltest"
	"github.com/pocedge/pocedge/internal/testkit/testenv"
)

// operator starts a command beside the edge.
func (l *lab) operator(args ...string) *testenv.Process {
	return l.edge.Run(exec.Command(testenv.Binary(l.t), args...))
}

// prints runs a command, and checks whether it succeeds and what it says.
func (l *lab) prints(command string, succeeds bool, texts ...string) string {
	l.t.Helper()
	p := l.operator(strings.Fields(command)...)
	if err := p.Wait(); (err == nil) != succeeds {
		l.t.Fatalf("%s: %v", command, err)
	}
	for _, text := range texts {
		if !regexp.MustCompile(text).MatchString(p.Output()) {
			l.t.Errorf("%s printed no %s", command, text)
		}
	}
	return p.Output()
}

func TestATraceHoldsTheRTPThatTheKernelForwards(t *testing.T) {
	each(t, modes, func(l *lab, mode string) {
		l.serve(settings{"fastpath.mode": mode})
		file := filepath.Join(l.t.TempDir(), "ann.pcapng")
		trace := l.operator("trace", "ann", "-w", file)
		trace.Await("tracing sip:ann@poc.example")
		c, _ := l.groupCall()
		c.phone.says(floorRequest, c.server)
		c.server.says(floorGranted, c.phone)
		speech := c.ann.next(50)
		c.phone.talks(speech, c.server)
		l.expectPath(mode, len(speech))
		c.leaveGroup()
		c.end(c.handsetSIP, "idle")
		l.await("the whole ladder", func() bool {
			packets := 0
			for _, burst := range regexp.MustCompile(`═ (\d+) packet`).FindAllStringSubmatch(trace.Output(), -1) {
				var n int
				_, _ = fmt.Sscan(burst[1], &n) // it is digits
				packets += n
			}
			return packets == 2*len(speech) && strings.Count(trace.Output(), "200 OK (BYE)") >= 2
		})
		trace.Signal(syscall.SIGINT)
		must(l.t, trace.Wait())

		// Heuristics go first, since a random media port may be one that tshark gives to another protocol.
		options := []string{"-o", "udp.check_checksum:TRUE", "-o", "udp.try_heuristic_first:TRUE", "-o", "rtcp.heuristic_rtcp:TRUE", "--enable-heuristic", "rtcp_udp"}
		payloads, others, inKernel := map[string][]string{}, "", 0
		for _, p := range testenv.ReadFields(l.t, file, options, "ip.dst", "rtp.seq", "udp.payload", "udp.checksum.status", "frame.comment", "sip.Method", "rtcp.app.subtype") {
			if p["udp.checksum.status"] != "1" {
				l.t.Errorf("a bad checksum: %v", p)
			}
			if p["rtp.seq"] == "" { // tshark knows RTP only from the SDP in the same file
				others += " " + p["sip.Method"] + p["rtcp.app.subtype"]
				continue
			}
			payloads[p["ip.dst"]] = append(payloads[p["ip.dst"]], p["udp.payload"])
			inKernel += strings.Count(p["frame.comment"], "edge to core, udp, kernel")
		}
		var want []string
		for _, packet := range speech {
			want = append(want, hex.EncodeToString(packet))
		}
		for _, to := range []string{"192.0.2.1", "198.51.100.2"} {
			if !slices.Equal(slices.Sorted(slices.Values(payloads[to])), slices.Sorted(slices.Values(want))) {
				l.t.Errorf("the %d RTP packets to %s are not the %d that were sent", len(payloads[to]), to, len(want))
			}
		}
		if forwarded := l.relayed("kernel"); inKernel != forwarded {
			l.t.Errorf("%d packets are marked as the kernel's, which forwarded %d", inKernel, forwarded)
		}
		for _, message := range []string{"INVITE", "REFER", "15", "0", "1", "BYE"} {
			if !slices.Contains(strings.Fields(others), message) {
				l.t.Errorf("no %s among%s", message, others)
			}
		}
	})
}

func TestAnOperatorFindsEndsAndDrainsACall(t *testing.T) {
	t.Parallel()
	l, records := newLab(t), filepath.Join(t.TempDir(), "calls.jsonl")
	l.prints("status", false, "no edge answers at 127.0.0.1:9360")
	l.serve(settings{"fastpath.mode": "tcx", "charging.file": records, "state.dir": t.TempDir(), "fastpath.pin": kerneltest.Pin(t)})
	c, _ := l.groupCall()
	c.takeTurns()
	c.server.says(floorTaken, c.phone)
	l.await("the talker", func() bool { return l.metric(`pocedge_bursts_total{side="core"}`) == 1 })

	l.prints("status", true, `sessions +1 \(0 not in use, 1 in use`, "1 talking", "access tcx", `sip:198.51.100.2:5060 for \*, up since`)
	l.prints("sessions --user ann", true, `sip:ann@poc.example +in_use +udp://192.0.2.2`)
	l.prints("calls --state talking", true, `outgoing +sip:\w+@poc.example +prearranged +connected .* Bob`)
	l.prints("calls --json --user nobody", true, `^{"calls":\[\]}\n$`)
	l.prints("calls --state idle", false, "state must be one of")
	var list api.Calls
	must(t, json.Unmarshal([]byte(l.prints("calls --all --json", true)), &list))
	id := list.Calls[0].ID
	l.prints("calls "+id, true, "╌ REFER ╌", "─ Taken by Bob ─")
	l.prints("__complete hangup "+id[:4], true, id)
	l.prints("__complete trace an", true, "ann@poc.example")

	l.prints("drain --timeout 300ms", false, "draining: sessions 1, calls 1", "not drained after 300ms")
	l.prints("drain --cancel", true, "serving")
	drain := l.operator("drain", "--wait")
	l.await("the drain", func() bool { return l.metric("pocedge_draining") == 1 })
	l.peers = nil // their scenarios do not expect what follows
	l.prints("hangup unknown "+id, false, "ended "+id, `"unknown": no such call`)
	must(t, drain.Wait())
	drain.Await("drained: sessions 0, calls 0")
	l.prints("calls --state ended", true, "CAUSE", "hung up by the operator")

	l.await("the charging record", func() bool { return l.metric("pocedge_charging_records_total") == 1 })
	text, err := os.ReadFile(records)
	must(t, err)
	var record api.Call
	must(t, json.Unmarshal(text, &record))
	if record.ID != id || record.ToCore.Packets != 5 || record.ToAccess.Packets != 5 || l.relayed("kernel") == 0 {
		t.Errorf("got the record %s", text)
	}
}

func TestARecordCountsWhatTheKernelForwardedWhileTheEdgeWasDead(t *testing.T) {
	t.Parallel()
	l, records := newLab(t), filepath.Join(t.TempDir(), "calls.jsonl")
	kept := settings{"fastpath.mode": "tcx", "charging.file": records, "state.dir": t.TempDir(), "fastpath.pin": kerneltest.Pin(t)}
	restart := func(meanwhile func()) {
		l.server.Signal(syscall.SIGKILL)
		_ = l.server.Wait() // it was killed
		meanwhile()
		l.serve(kept)
	}
	l.serve(kept)
	c, _ := l.groupCall()
	c.converse()
	restart(c.converse)
	c.converse()
	c.leaveGroup()
	restart(func() { must(t, os.Rename(records, records+".1")) }) // the record may be anywhere on its way
	c.end(c.handsetSIP, "idle")
	l.await("the store's records to be written", func() bool { return l.metric("pocedge_charging_pending") == 0 })

	rotated, err1 := os.ReadFile(records + ".1")
	current, err2 := os.ReadFile(records)
	var record api.Call
	must(t, errors.Join(err1, err2, json.Unmarshal(append(rotated, current...), &record))) // which takes one document and no more
	if want := (api.Traffic{Packets: 15, Bytes: 15 * 252}); record.ToCore != want || record.ToAccess != want || record.Restarts != 1 {
		t.Errorf("got %+v", record)
	}
}

func TestCommandsGiveTheToken(t *testing.T) {
	t.Parallel()
	const token = "0123456789abcdef"
	l, folder := newLab(t), t.TempDir()
	l.prints("serve -c "+writeFile(t, folder, "open.yaml", "admin: {listen: 192.0.2.1}"), false, "admin.token_file must be set")
	file := writeFile(t, folder, "token", token+"\n")
	l.serve(settings{"admin.listen": "0.0.0.0", "admin.token_file": file, "fastpath.mode": "off"})
	l.prints("status --admin 192.0.2.1", false, "--token-file")
	l.prints("status --admin 192.0.2.1 --token-file "+file, true, "serving")
	for _, variable := range []string{"POCEDGE_TOKEN=" + token, "POCEDGE_TOKEN_FILE=" + file} {
		cmd := exec.Command(testenv.Binary(t), "sessions")
		cmd.Env = append(os.Environ(), variable, "POCEDGE_ADMIN=192.0.2.1:9360")
		must(t, l.handset.Run(cmd).Wait())
	}
}

func TestMetricsPassPromtoolAndAreAllDocumented(t *testing.T) {
	t.Parallel()
	l := newLab(t)
	l.serve(nil)
	metrics, _ := l.get("/metrics")
	promtool := exec.Command(testenv.NeedProgram(t, "promtool"), "check", "metrics")
	promtool.Stdin = strings.NewReader(metrics)
	if output, err := promtool.CombinedOutput(); err != nil {
		t.Errorf("promtool: %v\n%s", err, output)
	}
	manual, err := os.ReadFile("../docs/observing.md")
	must(t, err)
	names := func(pattern, text string) (names []string) {
		for _, match := range regexp.MustCompile(pattern).FindAllStringSubmatch(text, -1) {
			names = append(names, match[1]+" "+match[2])
		}
		return slices.Sorted(slices.Values(names))
	}
	alone, _, _ := strings.Cut(string(manual), "Only with `state.redis`")
	if diff := cmp.Diff(names(`# TYPE (pocedge_\w+) (\w+)`, metrics), names("\n\\| `(pocedge_\\w+)` \\| (\\w+)", alone)); diff != "" {
		t.Errorf("metrics (-exported +documented):\n%s", diff)
	}
}
