package main

import (
	"fmt"
	"time"

	"github.com/pocedge/pocedge/internal/lab/controller/floor"
	"github.com/pocedge/pocedge/internal/lab/handset/client"
)

// The limits of clause 9.2.
const maxT10, maxRequesting = 6 * time.Second, 6 * time.Second

// timerWarnings says where timers leave the specification. They are used all the same, since a lab may mean it.
func timerWarnings(t client.Timers) (warnings []string) {
	warn := func(format string, args ...any) { warnings = append(warnings, fmt.Sprintf(format, args...)) }
	usualT1 := floor.Defaults().T1
	switch {
	case t.T10 > maxT10:
		warn("--t10 %s is above the limit of %s in clause 9.2.1; a lost Release is repeated too late", t.T10, maxT10)
	case t.T10 >= usualT1:
		warn("--t10 %s is not below a server's usual T1 of %s, as clause 9.2.1 asks; a lost Release is repeated too late", t.T10, usualT1)
	}
	if t.T11 > maxRequesting/time.Duration(t.Requests) {
		warn("%d Requests at --t11 %s take longer than the %s after which clause 9.2.2 gives up", t.Requests, t.T11, maxRequesting)
	}
	if t.T13 <= usualT1 {
		warn("--t13 %s is not above a server's usual T1 of %s, as clause 9.2.4 advises; a pause may be taken for the end of a burst", t.T13, usualT1)
	}
	return warnings
}
