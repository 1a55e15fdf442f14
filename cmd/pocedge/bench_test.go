package main

import (
	"bytes"
	"encoding/json"
	"encoding/xml"
	"fmt"
	"os"
	"os/exec"
	"path/filepath"
	"runtime"
	"strings"
	"testing"

	"github.com/prometheus/procfs"

	"github.com/pocedge/pocedge/internal/lab/bench"
	"github.com/pocedge/pocedge/internal/testkit/testenv"
)

// benchProcess is `pocedge bench` with a temporary directory of its own, which it must leave empty.
func benchProcess(t *testing.T, args string) (command *exec.Cmd, temporary string) {
	testenv.NeedRoot(t)
	if runtime.NumCPU() < 2 {
		testenv.Missing(t, "the benchmarks need two CPUs")
	}
	temporary = t.TempDir()
	command = exec.Command(testenv.Binary(t), strings.Fields("bench "+args)...)
	command.Env, command.Dir = append(os.Environ(), "TMPDIR="+temporary), t.TempDir()
	t.Cleanup(func() {
		if left, _ := os.ReadDir(temporary); len(left) > 0 {
			t.Errorf("left behind: %v", left)
		}
		testenv.Eventually(t, "the benchmark's programs to end", func() bool { return len(programsIn(temporary)) == 0 })
	})
	return command, temporary
}

func programsIn(directory string) (names []string) {
	all, _ := procfs.AllProcs()
	for _, process := range all {
		if cwd, _ := process.Cwd(); strings.HasPrefix(cwd, directory) {
			name, _ := process.Comm()
			names = append(names, name)
		}
	}
	return names
}

func benchJSON[R any](t *testing.T, command *exec.Cmd) (report R) {
	t.Helper()
	var stderr bytes.Buffer
	command.Args, command.Stderr = append(command.Args, "--json"), &stderr
	output, err := command.Output()
	if err == nil {
		err = json.Unmarshal(output, &report)
	}
	if err != nil {
		t.Fatalf("%v\n%s%s", err, output, &stderr)
	}
	t.Logf("%s", output)
	return report
}

func TestBenchPackets(t *testing.T) {
	testenv.NeedProgram(t, "nft")
	testenv.NeedProgram(t, "rtpengine")
	command, _ := benchProcess(t, "packets --flows 20 --rounds 1 --trial 20ms --codecs g711 --svg chart.svg")
	report := benchJSON[bench.PacketsReport](t, command)
	if len(report.Results) != len(bench.Forwarders) {
		t.Fatalf("got %d results", len(report.Results))
	}
	for i, r := range report.Results {
		if r.Name != bench.Forwarders[i] || r.Flows != 20 || r.Delivered == 0 || r.NsPerPacket <= 0 {
			t.Errorf("%s delivered nothing", r.Name)
		}
		ours, inKernel := r.Name == bench.XDP || r.Name == bench.TCX || r.Name == bench.User, r.Name != bench.User
		if ours && (r.KernelShare == nil || *r.KernelShare > 0 != inKernel || r.FloorUnloaded.P50 <= 0) {
			t.Errorf("%s took the wrong path, or its floor was not timed", r.Name)
		}
	}
	checkChart(t, command, len(report.Results))
}

func checkChart(t *testing.T, command *exec.Cmd, bars int) {
	t.Helper()
	var chart struct {
		Bars []struct{} `xml:"rect"`
	}
	svg, _ := os.ReadFile(filepath.Join(command.Dir, "chart.svg"))
	if err := xml.Unmarshal(svg, &chart); err != nil || len(chart.Bars) != 1+bars {
		t.Errorf("want a background and %d bars (%v):\n%s", bars, err, svg)
	}
}

func TestBenchReportsAMissingPeer(t *testing.T) {
	command, _ := benchProcess(t, "packets --flows 1 --rounds 1 --trial 20ms --codecs amr --measures cost --forwarders rtpengine,redirect")
	command.Env = append(command.Env, "PATH=/nowhere")
	output, err := command.Output()
	if err != nil || !bytes.Contains(output, []byte("rtpengine is missing")) || !bytes.Contains(output, []byte("\nredirect ")) {
		t.Errorf("%v\n%s", err, output)
	}
}

func TestBenchCalls(t *testing.T) {
	for _, program := range []string{"sipp", "kamailio", "rtpengine"} {
		testenv.NeedProgram(t, program)
	}
	command, _ := benchProcess(t, "calls --quick --calls 20 --samples 3 --rounds 1")
	report := benchJSON[bench.CallsReport](t, command)
	if len(report.Results) != 3 || len(report.Targets) != 2 {
		t.Fatal("want three results and two ratios")
	}
	for _, r := range report.Results {
		if r.Completed != 40 || r.CPUPerCall <= 0 || r.SetupsPerSecond <= 0 || r.FloorRelay.P50 <= 0 || r.ConnectOutgoing.P50 > 0 != (r.Name != bench.Kamailio) {
			t.Errorf("%s lacks calls or figures", r.Name)
		}
	}
}

func TestBenchGroups(t *testing.T) {
	testenv.NeedProgram(t, "kamailio")
	testenv.NeedProgram(t, "rtpengine")
	command, _ := benchProcess(t, "groups --members 20 --rounds 2 --burst 120ms --ptime 60ms --kamailio-workers 2 --svg chart.svg")
	report := benchJSON[bench.GroupsReport](t, command)
	if len(report.Results) != 2 || len(report.Targets) != 4 {
		t.Fatal("want two results and four targets")
	}
	for _, r := range report.Results {
		r.Repeats = 0 // a slow machine causes some
		if r.GroupCounts != (bench.GroupCounts{Connected: 40, Sent: 80}) || r.LastConnected <= 0 || r.LastTaken <= 0 || r.LastFirstPacket <= 0 || r.Release <= 0 {
			t.Errorf("%s lacks members, packets or figures", r.Name)
		}
	}
	checkChart(t, command, 4)
}

func TestBenchSessions(t *testing.T) {
	testenv.NeedProgram(t, "redis-server")
	command, _ := benchProcess(t, "sessions --sessions 100 --rounds 1 --settle 0s --idle 50ms --window 20ms --nat")
	results := benchJSON[bench.SessionsReport](t, command).Results
	if len(results) != 1 || results[0].Sessions != 100 || results[0].HeapPerSession <= 0 || results[0].SetupCPU <= 0 {
		t.Fatal("want the figures of 100 sessions")
	}
	for _, r := range []*bench.Recovery{results[0].Restart, results[0].TakeOver} {
		if r == nil || r.Served <= 0 || r.EmptyServed <= 0 || r.AllBack < r.Served || r.Missing+r.Unserved > 0 {
			t.Errorf("a node did not come back whole: %+v", r)
		}
	}
	if s := results[0].Scraping; s == nil || s.Alone.P50 <= 0 || s.Scraped.P50 <= 0 || s.Search.Median <= 0 || s.Alone.Failed+s.Scraped.Failed+s.FailedFetches > 0 {
		t.Errorf("calls or fetches failed: %+v", s)
	}
}

func TestBenchLeavesNothingOnInterrupt(t *testing.T) {
	for _, program := range []string{"sipp", "kamailio", "rtpengine"} {
		testenv.NeedProgram(t, program)
	}
	command, temporary := benchProcess(t, "calls --rate 10")
	process := testenv.Start(t, command)
	testenv.Eventually(t, "both SIPps to run", func() bool { return strings.Count(fmt.Sprint(programsIn(temporary)), "sipp") == 2 })
	process.Signal(os.Interrupt)
	if process.Wait() == nil || !strings.Contains(process.Output(), "interrupted") {
		t.Error("want a failure that says why")
	}
}

func TestBenchGeneratorAndSinkApart(t *testing.T) {
	host := testenv.NewHost(t)
	program := testenv.Binary(t)
	edge := host.Run(exec.Command(program, "serve"))
	sink := host.Run(exec.Command(program, "bench", "sink", "--listen", "127.0.0.1:5070", "--duration", "5m", "--json"))
	edge.Await("ready")
	sink.Await("Listening")
	generate := func(args string) (string, error) {
		process := host.Run(exec.Command(program, strings.Fields("bench generate --target 127.0.0.1 --json "+args)...))
		err := process.Wait()
		return process.Output(), err
	}
	if output, err := generate("--flows 1 --media 127.0.0.9"); err == nil || !strings.Contains(output, "--media 127.0.0.1") {
		t.Errorf("media went to an address that was not named: %s", output)
	}
	var sent bench.GenerateReport
	if output, err := generate("--flows 5 --rate 200 --duration 1s"); err != nil || json.Unmarshal([]byte(output), &sent) != nil {
		t.Fatalf("%v\n%s", err, output)
	}
	sink.Signal(os.Interrupt)
	var got bench.SinkReport
	err := sink.Wait()
	if _, output, _ := strings.Cut(sink.Output(), "\n"); err != nil || json.Unmarshal([]byte(output), &got) != nil {
		t.Fatalf("%v\n%s", err, output)
	}
	if got.Delivered == 0 || got.Delivered > sent.Sent || got.Missing+got.Invalid+got.Disordered > 0 {
		t.Errorf("sent %+v, got %+v", sent, got)
	}
}

func TestBenchRefusesBadFlags(t *testing.T) {
	t.Chdir(t.TempDir()) // --svg is checked for writing, and the checkout may be another user's
	for args, want := range map[string]string{
		"generate":                         "--target",
		"generate --duration 11m":          "to 10m",
		"sink":                             "--listen",
		"packets --flows 0":                "from 1 to 10000",
		"packets --flows ,":                "empty",
		"packets --forwarders XDP,dpdk":    `"dpdk" is not one of`,
		"packets --svg /nowhere/chart.svg": "no such file",
		"packets --svg x --measures delay": "add cost",
		"sessions --servers kamailio":      "not one of",
		"groups --members 10001":           "from 1 to 10000",
		"groups --ptime 30ms":              "multiple of 20ms",
		"pakets":                           "unknown command",
	} {
		var output bytes.Buffer
		if status := run(t.Context(), environment{nil, &output, &output}, strings.Fields("bench "+args)); status == 0 || !strings.Contains(output.String(), want) {
			t.Errorf("%s: got status %d and %q, want %q", args, status, &output, want)
		}
	}
	for _, target := range []string{"edge.example:5060", "0.0.0.0", "224.0.0.1:5060", "255.255.255.255", "[fe80::1]:5060", "[::ffff:0.0.0.0]:5060"} {
		if _, err := sipSocket(target); err == nil {
			t.Errorf("%s is taken as a target", target)
		}
	}
}
