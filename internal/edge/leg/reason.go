package leg

import (
	"regexp"

	"github.com/pocedge/pocedge/sip"
)

const (
	maxReasons      = 4
	maxReasonLength = 256
)

var (
	reasonProtocol = regexp.MustCompile(`^([\w.!%*+'~-]{1,32})\s*(;.*)?$`)
	reasonCause    = regexp.MustCompile(`^\d{1,9}$`)
	networkAddress = regexp.MustCompile(`\d+\.\d+\.\d+\.\d+|[[:xdigit:]]*:[[:xdigit:]]*:[[:xdigit:]]`)
)

// CrossingReason returns the Reason headers that the other leg is told (RFC 3326, RFC 6432).
// One that is long, or shows an address of its own side, keeps only its protocol and cause.
func CrossingReason(headers sip.Headers) (crossing sip.Headers) {
	for _, value := range headers.List("Reason") {
		parts := reasonProtocol.FindStringSubmatch(value)
		if parts == nil || networkAddress.MatchString(parts[1]) || len(crossing) == maxReasons {
			continue
		}
		if len(value) > maxReasonLength || networkAddress.MatchString(value) {
			cause := sip.Params(parts[2]).Get("cause")
			if value = parts[1]; reasonCause.MatchString(cause) {
				value += ";cause=" + cause
			}
		}
		crossing.Add("Reason", value)
	}
	return crossing
}

// Because adds to a refusal the Reason that a peer gave. It then goes into whatever ends the other leg.
func Because(refusal *sip.Refusal, given sip.Headers) *sip.Refusal {
	refusal.Headers = append(refusal.Headers, CrossingReason(given)...)
	return refusal
}

// ReasonOf returns the Reason headers of a refusal.
func ReasonOf(refusal error) sip.Headers { return sip.AsRefusal(refusal).Headers.Only("Reason") }
