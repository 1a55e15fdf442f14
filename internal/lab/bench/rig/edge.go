package rig

import (
	"context"
	"errors"
	"fmt"
	"net/http"
	"os"
	"path/filepath"
	"slices"
	"syscall"
	"time"

	"github.com/prometheus/procfs"
	"golang.org/x/sync/errgroup"

	"github.com/pocedge/pocedge/internal/lab/netlab"
	"github.com/pocedge/pocedge/internal/lab/scrape"
)

// Factory is where a handset opens a session.
const Factory = "sip:factory@poc.example"

// The pins go to descriptor 3, a BPF file system of the edge's own: they cannot meet those of an
// edge in service on this machine, and they end with the rig.
const edgeConfig = `access:
  sip: [udp://%[1]s]
  media: {%[10]s}
  trusted: [%[2]s, %[3]s]
core:
  sip: [udp://%[4]s]
  media: {%[10]s}
  trusted: [%[5]s]
  controllers: [{uri: "sip:%[6]s"}]
factory: %[7]s
fastpath: {mode: "%[8]s", pin: /proc/self/fd/3/pocedge}
admin: {listen: 127.0.0.1:9360, profiling: true}
limits: {%[9]s}
`

const edgePorts = "ports: 10000-39999"

// edgeLimits are above any load of a benchmark, and none is off: each check runs and is paid for.
const edgeLimits = `sessions: 10000000, sessions_per_source: 1000000, sessions_per_user: 1000,
  requests_per_second: 1000000, trusted_requests_per_second: 1000000, packets_per_second: 20000000, floor_per_second: 1000000`

// EdgeOptions is how the edges of the benchmarks differ.
type EdgeOptions struct {
	Program     string // pocedge
	Mode        string // fastpath.mode
	Store       bool
	Redis       bool   // that of a Pair
	Descriptors uint64 // 0 leaves the limit as it is
	Defaults    bool   // keep the default port ranges and limits, but for Limits
	Limits      string // keys of limits, between commas
}

// Edge is `pocedge serve` in a rig. Its store and its pins outlast its process.
type Edge struct {
	rig     *Rig
	host    *netlab.Namespace
	command []string
	pins    *os.File
	admin   scrape.Admin
	process *Process
}

// StartEdge returns once the edge is ready.
func (r *Rig) StartEdge(ctx context.Context, options EdgeOptions) (*Edge, error) {
	e, err := r.newEdge(r.Edge, options)
	if err != nil {
		return nil, err
	}
	if err := e.Start(); err != nil {
		return nil, err
	}
	if err := e.process.await(ctx, func() error {
		_, err := e.admin.Get(ctx, "/readyz")
		return err
	}); err != nil {
		return nil, err
	}
	if files, _ := os.ReadDir(r.store()); options.Store && len(files) == 0 {
		return nil, errors.New("the edge keeps nothing under state.dir")
	}
	return e, nil
}

func (r *Rig) store() string { return filepath.Join(r.directory, "state") }

func (r *Rig) newEdge(host *netlab.Namespace, options EdgeOptions) (*Edge, error) {
	limits, ports := edgeLimits, edgePorts
	if options.Defaults {
		limits, ports = options.Limits, ""
	}
	config := fmt.Sprintf(edgeConfig, EdgeAccess, handsetNetwork, AccessHost, EdgeCore, serverNetwork, CoreHost, Factory, options.Mode, limits, ports)
	if options.Redis {
		config += fmt.Sprintf("state: {redis: {addresses: %q}}\n", redisServer)
	} else if options.Store {
		config += fmt.Sprintf("state: {dir: %q}\n", r.store())
		if err := os.Mkdir(r.store(), 0o700); err != nil {
			return nil, err
		}
	}
	path, err := r.write("pocedge.yaml", config)
	if err != nil {
		return nil, err
	}
	e := &Edge{rig: r, host: host, command: []string{options.Program, "serve", "-c", path}}
	if options.Descriptors > 0 {
		e.command = append([]string{"prlimit", fmt.Sprint("--nofile=", options.Descriptors)}, e.command...)
	}
	if e.pins, err = mount("bpf"); err != nil {
		return nil, err
	}
	transport := &http.Transport{DialContext: host.DialContext, DisableCompression: true}
	r.Defer(func() error { transport.CloseIdleConnections(); return e.pins.Close() })
	e.admin = scrape.Admin{URL: "http://127.0.0.1:9360", Client: http.Client{Transport: transport, Timeout: waitTimeout}}
	return e, nil
}

// Start starts the process, and does not wait for it.
func (e *Edge) Start() (err error) {
	command := e.rig.pinned(e.command[0], e.command[1:]...)
	command.ExtraFiles = []*os.File{e.pins}
	if e.process, err = e.rig.start(e.host, "pocedge", command); err == nil {
		e.rig.processes = append(e.rig.processes, e.process)
	}
	return err
}

// Kill ends the process with SIGKILL, and returns when it is gone.
func (e *Edge) Kill() {
	_ = e.process.kill() // it fails only if the process has ended already
	e.rig.processes = slices.DeleteFunc(e.rig.processes, func(p *Process) bool { return p == e.process })
}

// Freeze stops the process where it is.
func (e *Edge) Freeze() { _ = e.process.command.Process.Signal(syscall.SIGSTOP) }

// PeakResident returns the most memory that the process has held, in bytes.
func (e *Edge) PeakResident() (float64, error) {
	process, err := procfs.NewProc(e.process.pids[0])
	if err != nil {
		return 0, err
	}
	status, err := process.NewStatus()
	return float64(status.VmHWM), err
}

// Metrics is the edge's own account of itself.
type Metrics struct {
	KernelPackets, UserPackets, IdleSessions float64
	Heap, Stacks, Resident, Descriptors      float64
}

// Metrics reads /metrics. Heap includes garbage, unless HeapProfile came just before.
func (e *Edge) Metrics(ctx context.Context) (m Metrics, _ error) {
	err := e.admin.Numbers(ctx, "/metrics", map[string]*float64{
		`pocedge_packets_total{path="kernel"}`: &m.KernelPackets, `pocedge_packets_total{path="user"}`: &m.UserPackets,
		`pocedge_sessions{state="not_in_use"}`: &m.IdleSessions,
		"go_memstats_heap_alloc_bytes":         &m.Heap, "go_memstats_stack_inuse_bytes": &m.Stacks,
		"process_resident_memory_bytes": &m.Resident, "process_open_fds": &m.Descriptors,
	})
	return m, err
}

// Allocations returns how many objects the edge has allocated. The count in /metrics will not do,
// as it lags by a thousand or so.
func (e *Edge) Allocations(ctx context.Context) (count float64, _ error) {
	err := e.admin.Numbers(ctx, "/debug/pprof/heap?debug=1", map[string]*float64{"# Mallocs =": &count})
	return count, err
}

// HeapProfile collects the garbage and returns a profile of what is left.
func (e *Edge) HeapProfile(ctx context.Context) ([]byte, error) {
	return e.admin.Get(ctx, "/debug/pprof/heap?gc=1")
}

// ProfileTime is how long CPUProfile watches.
const ProfileTime = 5 * time.Second

// CPUProfile calls load again and again while it writes a profile to path.
func (e *Edge) CPUProfile(ctx context.Context, path string, load func() error) error {
	group, watching := errgroup.WithContext(ctx)
	watching, stop := context.WithCancel(watching)
	group.Go(func() error {
		defer stop()
		profile, err := e.admin.Get(watching, fmt.Sprint("/debug/pprof/profile?seconds=", ProfileTime.Seconds()))
		if err != nil {
			return err
		}
		return os.WriteFile(path, profile, 0o644)
	})
	group.Go(func() (err error) {
		for err == nil && watching.Err() == nil {
			err = load()
		}
		return err
	})
	return group.Wait()
}
