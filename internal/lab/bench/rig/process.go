package rig

import (
	"context"
	"fmt"
	"os"
	"os/exec"
	"path/filepath"
	"slices"
	"strconv"
	"strings"
	"syscall"
	"time"

	"github.com/pocedge/pocedge/internal/lab/bench/cpu"
	"github.com/pocedge/pocedge/internal/lab/netlab"
)

const waitTimeout = time.Minute

// MissingError says what a contender needs that this machine lacks.
type MissingError string

func (e MissingError) Error() string { return string(e) }

// find looks for a program where daemons are installed too.
func find(program, debianPackage string) (string, error) {
	for _, name := range []string{program, "/usr/sbin/" + program} {
		if path, err := exec.LookPath(name); err == nil {
			return path, nil
		}
	}
	return "", MissingError(fmt.Sprintf("%s is not installed (Debian: %s)", program, debianPackage))
}

// Process is a program that runs no longer than its rig.
type Process struct {
	name    string
	command *exec.Cmd
	pids    []int // its own, then its workers'
	log     string
	exited  chan struct{}
}

// start runs a command in a process group of its own, so that Ctrl-C reaches only the benchmark.
func (r *Rig) start(host *netlab.Namespace, name string, command *exec.Cmd) (*Process, error) {
	log, err := os.CreateTemp(r.directory, name+"-*.log")
	if err != nil {
		return nil, err
	}
	defer log.Close()
	if command.SysProcAttr == nil {
		command.SysProcAttr = &syscall.SysProcAttr{}
	}
	command.Stdout, command.Stderr, command.Dir, command.SysProcAttr.Setpgid = log, log, r.directory, true
	if err := host.Start(command); err != nil {
		return nil, err
	}
	p := &Process{name: name, command: command, pids: []int{command.Process.Pid}, log: log.Name(), exited: make(chan struct{})}
	go func() {
		_ = command.Wait() // the status stays in command
		close(p.exited)
	}()
	r.Defer(p.kill)
	return p, nil
}

// pinned returns a command that has the edge's core from its first instruction, and sizes itself for it.
func (r *Rig) pinned(program string, args ...string) *exec.Cmd {
	return exec.Command("taskset", append([]string{"-c", strconv.Itoa(r.core), program}, args...)...)
}

// measure starts a command on the edge's host, waits until it is ready, and counts it in Used.
func (r *Rig) measure(ctx context.Context, name string, command *exec.Cmd, ready func() error) (*Process, error) {
	p, err := r.start(r.Edge, name, command)
	if err != nil {
		return nil, err
	}
	r.processes = append(r.processes, p)
	return p, p.await(ctx, ready)
}

func (p *Process) await(ctx context.Context, ready func() error) error {
	for deadline := time.Now().Add(waitTimeout); ; {
		err := ready()
		if err == nil {
			return nil
		}
		if time.Now().After(deadline) {
			return p.failure(err.Error())
		}
		select {
		case <-time.After(10 * time.Millisecond):
		case <-p.exited:
			return p.failure(p.command.ProcessState.String())
		case <-ctx.Done():
			return context.Cause(ctx)
		}
	}
}

// wait waits for the process to end well.
func (p *Process) wait(ctx context.Context) error {
	select {
	case <-p.exited:
		if !p.command.ProcessState.Success() {
			return p.failure(p.command.ProcessState.String())
		}
		return nil
	case <-ctx.Done():
		return context.Cause(ctx)
	}
}

func (p *Process) kill() error {
	err := p.command.Process.Kill()
	<-p.exited
	return err
}

func (p *Process) failure(what string) error {
	log, _ := os.ReadFile(p.log) // the error is worth having without it
	return fmt.Errorf("%s: %s\n%s", p.name, what, strings.TrimSpace(string(log[max(0, len(log)-1500):])))
}

// Used returns the CPU time of the measured programs and of the kernel threads that work for them.
func (r *Rig) Used() (time.Duration, error) {
	pids := slices.Clone(r.threads)
	for _, p := range r.processes {
		select {
		case <-p.exited:
			return 0, p.failure(p.command.ProcessState.String())
		default:
			pids = append(pids, p.pids...)
		}
	}
	return cpu.Used(pids...)
}

// Freeze stops the measured programs, so that their timers leave the core to another rig, or lets them go on.
func (r *Rig) Freeze(frozen bool) {
	if r == nil {
		return
	}
	signal := syscall.SIGCONT
	if frozen {
		signal = syscall.SIGSTOP
	}
	for _, p := range r.processes {
		_ = p.command.Process.Signal(signal) // Used reports one that has ended
	}
}

func (r *Rig) write(name, text string) (string, error) {
	path := filepath.Join(r.directory, name)
	return path, os.WriteFile(path, []byte(text), 0o600)
}
