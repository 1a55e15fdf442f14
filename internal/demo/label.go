package demo

import (
	"fmt"
	"strings"

	"github.com/pocedge/pocedge/sip"
	"github.com/pocedge/pocedge/tbcp"
)

func floorLabel(message tbcp.Message) string {
	switch m := message.(type) {
	case tbcp.Request:
		if m.Priority != tbcp.PriorityNone {
			return fmt.Sprint("Request, ", m.Priority)
		}
	case tbcp.Taken:
		return "Taken by " + m.Name
	case tbcp.QueueResponse:
		return fmt.Sprint("Queued, position ", m.Position)
	case tbcp.Deny:
		return fmt.Sprint("Deny, ", m.Reason)
	case tbcp.Revoke:
		return fmt.Sprint("Revoke, ", m.Reason)
	}
	return message.Type().String()
}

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
