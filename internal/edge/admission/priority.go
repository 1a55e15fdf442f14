package admission

import (
	"slices"
	"strings"

	"github.com/pocedge/pocedge/sip"
)

const priorityHeader = "Resource-Priority"

// routine are the lowest values of the namespaces that mark ordinary calls too (RFC 4412, RFC 8101).
var routine = []string{"dsn.routine", "drsn.routine", "q735.4", "mcpttp.0", "mcpttq.0"}

// DropPriority removes Resource-Priority from the request of a source that is not trusted,
// so that it neither counts here nor reaches a hop that trusts the edge.
func DropPriority(r *sip.Request) {
	r.Headers = slices.DeleteFunc(r.Headers, func(h sip.Header) bool { return strings.EqualFold(string(h.Name), priorityHeader) })
}

// IsEmergency reports whether a request has a Resource-Priority above routine.
func IsEmergency(r *sip.Request) bool {
	return slices.ContainsFunc(r.Headers.List(priorityHeader), func(value string) bool {
		namespace, priority, _ := strings.Cut(value, ".")
		return namespace != "" && priority != "" && !slices.Contains(routine, strings.ToLower(value))
	})
}
