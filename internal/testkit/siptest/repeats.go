package siptest

import (
	sipgo "github.com/emiago/sipgo/sip"

	"github.com/pocedge/pocedge/internal/testkit/testenv"
)

// StopRepeats keeps this process's SIP from repeating itself; call it before any test runs. Loopback
// loses nothing, and SIPp fails a call for a repeat that comes after its scenario has moved on.
func StopRepeats() { sipgo.SetTimers(testenv.Patience, testenv.Patience, sipgo.T4) }
