package demo

import (
	"strings"

	"github.com/pocedge/pocedge/sip"
)

func requestLabel(r *sip.Request, from, to column) string {
	var about string
	switch referred, _ := r.Headers.Address("Refer-To"); {
	case r.Method == sip.Refer && referred.URI.Param("method") != "":
		about = "method=" + referred.URI.Param("method")
	case r.Method == sip.Refer:
		about = referred.URI.User()
	case r.Method == sip.Notify:
		line, _, _ := strings.Cut(strings.TrimPrefix(string(r.Body), "SIP/2.0 "), "\r")
		about = `"` + line + `"`
	case r.Method == sip.Invite, from == controllerColumn:
		about = r.To.URI.User()
	case to == controllerColumn:
		about = r.From.URI.User()
	}
	return strings.TrimSpace(string(r.Method) + " " + about)
}
