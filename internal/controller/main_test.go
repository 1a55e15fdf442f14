package controller

import (
	"os"
	"testing"

	sipgo "github.com/emiago/sipgo/sip"

	"github.com/pocedge/pocedge/internal/testenv"
)

// TestMain keeps SIP from repeating itself. Loopback loses nothing, and SIPp
// fails a call for a repeat that comes after its scenario has moved on.
func TestMain(m *testing.M) {
	sipgo.SetTimers(testenv.Patience, testenv.Patience, sipgo.T4)
	os.Exit(m.Run())
}
