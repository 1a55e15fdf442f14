package rig

import (
	"context"
	_ "embed"
	"errors"
	"fmt"
	"net/netip"
	"os"
	"os/exec"
	"slices"
	"strconv"
	"strings"
	"time"

	"github.com/pocedge/pocedge/internal/lab/netlab"
)

var (
	//go:embed caller.xml
	callerScenario string
	//go:embed callee.xml
	calleeScenario string
)

// callsAtOnce keeps a relay busy without overflowing its socket.
const callsAtOnce = 32

// Calls is how a run of SIPp went.
type Calls struct {
	Completed, Failed int
	Elapsed           time.Duration
}

// FindSIPp returns a MissingError if Call cannot work.
func FindSIPp() (string, error) { return find("sipp", "sip-tester") }

// Call has one SIPp make and release count calls to another, starting up to rate of them a second.
func (r *Rig) Call(ctx context.Context, count, rate int) (Calls, error) {
	callee, err := r.startSIPp(r.Core, CoreHost, calleeScenario)
	if err != nil {
		return Calls{}, err
	}
	defer func() { _ = callee.kill() }() // it has no end of its own
	if err := callee.await(ctx, callee.listensForSIP); err != nil {
		return Calls{}, err
	}
	statistics, err := r.write("calls.csv", "")
	if err != nil {
		return Calls{}, err
	}
	limit := time.Duration(count/rate)*time.Second + 2*waitTimeout
	caller, err := r.startSIPp(r.Access, AccessHost, callerScenario, EdgeAccess.String(),
		"-m", strconv.Itoa(count), "-r", strconv.Itoa(rate), "-l", strconv.Itoa(callsAtOnce),
		"-recv_timeout", "30s", "-timeout", fmt.Sprint(int(limit.Seconds()), "s"), "-trace_stat", "-stf", statistics)
	if err != nil {
		return Calls{}, err
	}
	failure := caller.wait(ctx)
	calls, err := readStatistics(statistics)
	if ctx.Err() != nil || err != nil || calls.Completed == 0 {
		return calls, errors.Join(errors.New("SIPp completed no call"), failure, err)
	}
	calls.Failed = count - calls.Completed
	return calls, nil
}

func (r *Rig) startSIPp(host *netlab.Namespace, address netip.Addr, scenario string, args ...string) (*Process, error) {
	program, err := FindSIPp()
	if err != nil {
		return nil, err
	}
	path, err := r.write(address.String()+".xml", scenario)
	if err != nil {
		return nil, err
	}
	args = append(args, "-sf", path, "-i", address.String(), "-p", strconv.Itoa(SIPPort), "-nostdin", "-timer_resol", "1", "-buff_size", "4194304")
	return r.start(host, "sipp", exec.Command(program, args...))
}

func (p *Process) listensForSIP() error {
	sockets, err := os.ReadFile(fmt.Sprintf("/proc/%d/net/udp", p.pids[0]))
	if err == nil && !strings.Contains(string(sockets), fmt.Sprintf(":%04X ", SIPPort)) {
		err = errors.New("it does not listen")
	}
	return err
}

// readStatistics takes the last row of SIPp's table. A time there ends in seconds since 1970.
func readStatistics(path string) (Calls, error) {
	text, err := os.ReadFile(path)
	if err != nil {
		return Calls{}, err
	}
	rows := strings.Split(strings.TrimSpace(string(text)), "\n")
	names, values := strings.Split(rows[0], ";"), strings.Split(rows[len(rows)-1], ";")
	number := func(name string) float64 {
		var value float64
		if i := slices.Index(names, name); i < 0 || i >= len(values) {
			err = fmt.Errorf("SIPp's statistics have no %s", name)
		} else if value, _ = strconv.ParseFloat(values[i][strings.LastIndex(values[i], "\t")+1:], 64); value == 0 {
			err = fmt.Errorf("SIPp's %s is %q", name, values[i])
		}
		return value
	}
	calls := Calls{
		Completed: int(number("SuccessfulCall(C)")),
		Elapsed:   time.Duration((number("CurrentTime") - number("StartTime")) * float64(time.Second)),
	}
	return calls, err
}
