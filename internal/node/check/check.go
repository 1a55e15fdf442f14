// Package check tells whether a configuration will work on this host. It takes
// no configured port and attaches nothing, so it can run beside a serving edge.
package check

import (
	"fmt"
	"time"

	"golang.org/x/sys/unix"

	"github.com/pocedge/pocedge/internal/config"
)

// Verdict is how much a finding matters.
type Verdict string

// The verdicts.
const (
	OK      Verdict = "ok"
	Warning Verdict = "warning" // the edge starts, but may not do what was meant
	Error   Verdict = "error"   // the edge cannot start or serve
)

// Finding is the result of one check.
type Finding struct {
	Verdict Verdict
	Subject string // a key of the configuration, an interface or a part of the host
	Text    string
}

type report []Finding

func (r *report) add(verdict Verdict, subject, format string, args ...any) {
	*r = append(*r, Finding{verdict, subject, fmt.Sprintf(format, args...)})
}

// Host checks the files that a configuration names, the host's network and what this process may do.
func Host(c config.Config, now time.Time) []Finding {
	var r report
	r.users(c)
	for name, side := range c.Sides() {
		r.tls(name+".tls", side.TLS, now)
	}
	r.state(c.State)
	r.charging(c.Charging.File)
	r.token(c.Admin)

	host, err := config.HostAddresses()
	if err == nil {
		c, err = c.Expand(host)
	}
	if err != nil {
		r.add(Error, "addresses", "%v", err)
		return r
	}
	var open unix.Rlimit
	if unix.Getrlimit(unix.RLIMIT_NOFILE, &open) == nil {
		r.capacity(c, open.Max) // Go raises the soft limit by itself
	}
	r.network(c)
	r.servers(c)
	return r
}
