package leg

import (
	"slices"
	"strings"

	"github.com/pocedge/pocedge/sip"
)

// This file is the methods and extensions that the edge knows.

// option is an option tag of Supported and Require.
type option string

const (
	timerOption    option = "timer"
	reliableOption option = "100rel"
)

var (
	allowHeader     = sip.Header{Name: "Allow", Value: "INVITE, ACK, CANCEL, BYE, OPTIONS, UPDATE, PRACK, REFER, SUBSCRIBE, NOTIFY, MESSAGE, INFO, PUBLISH, REGISTER"}
	supportedHeader = sip.Header{Name: "Supported", Value: "timer, 100rel, norefersub, multiple-refer, recipient-list-invite, tdialog"}
	// understood may be required. The last four are, by some peers, and ask nothing more of the edge.
	understood = append(sip.Headers{supportedHeader}.List("Supported"), "pref", "path", "answermode", "resource-priority")
)

// ErrNoDialog refuses a request in a dialog that the edge does not have.
var ErrNoDialog = sip.Refuse(sip.StatusNoSuchCall, "no such dialog")

// Methods returns those that the edge allows.
func Methods() (methods []sip.Method) {
	for _, name := range (sip.Headers{allowHeader}).List("Allow") {
		methods = append(methods, sip.Method(name))
	}
	return methods
}

// Capabilities returns the 200 to OPTIONS.
func Capabilities() *sip.Response {
	accept := sip.Header{Name: "Accept", Value: "application/sdp, multipart/mixed, application/resource-lists+xml, application/poc-settings+xml"}
	return sip.NewResponse(sip.StatusOK, allowHeader, supportedHeader, accept)
}

// RefuseMethod refuses a request whose method is unknown, or has no use where it came.
func RefuseMethod(r *sip.Request) error {
	if !(sip.Headers{allowHeader}).Lists("Allow", string(r.Method)) {
		return sip.Refuse(sip.StatusNotImplemented, "%s is not a method that the edge knows", r.Method).With(allowHeader.Name, allowHeader.Value)
	}
	return sip.Refuse(sip.StatusMethodNotAllowed, "%s is not taken here", r.Method).With(allowHeader.Name, allowHeader.Value)
}

// Inspect makes the checks of RFC 3261 section 8.2.2. The error is a Refusal.
func Inspect(r *sip.Request) error {
	if !r.URI.IsSIP() && r.URI.Scheme() != "tel" {
		return sip.Refuse(sip.StatusUnsupportedScheme, "the Request-URI must be sip, sips or tel")
	}
	if r.MaxForwards() == 0 && r.Method != sip.Options {
		return sip.Refuse(sip.StatusTooManyHops, "Max-Forwards is used up")
	}
	return r.CheckRequire(understood...)
}

func supportedExcept(left option) sip.Header {
	kept := slices.DeleteFunc(sip.Headers{supportedHeader}.List("Supported"), func(tag string) bool { return option(tag) == left })
	return sip.Header{Name: "Supported", Value: strings.Join(kept, ", ")}
}

func requires(m *sip.Message, o option) bool { return m.Headers.Lists("Require", string(o)) }

func supports(r *sip.Request, o option) bool {
	return r.Headers.Lists("Supported", string(o)) || requires(&r.Message, o)
}

// SupportsPrack reports whether the sender of an INVITE takes reliable provisional responses.
func SupportsPrack(r *sip.Request) bool { return supports(r, reliableOption) }

// NextRequest starts a request that is no refresh. Each must name the session timer all the same (RFC 4028 7.1).
func NextRequest(d *sip.Dialog, method sip.Method) *sip.Request {
	r := d.Request(method)
	r.Headers.Add("Supported", string(timerOption))
	return r
}
