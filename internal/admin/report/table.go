// Package report shows the API's documents to people: as tables, as a ladder and as pcapng.
package report

import (
	"cmp"
	"fmt"
	"io"
	"maps"
	"slices"
	"strings"
	"text/tabwriter"
	"time"

	"github.com/pocedge/pocedge/internal/admin/api"
	"github.com/pocedge/pocedge/internal/host/terminal"
)

// maxCell keeps one long name from stretching every row.
const maxCell = 64

// table lines up its cells, and makes each safe for a terminal.
type table struct{ *tabwriter.Writer }

func newTable(out io.Writer) table { return table{tabwriter.NewWriter(out, 0, 0, 2, ' ', 0)} }

func (t table) row(cells ...string) {
	for i, cell := range cells {
		if cells[i] = cmp.Or(terminal.Printable(cell), "-"); i < len(cells)-1 {
			cells[i] = shorten(cells[i], maxCell)
		}
	}
	fmt.Fprintln(t, strings.Join(cells, "\t")) // Flush reports a failure
}

// fact is a row that is left out if it has nothing to say.
func (t table) fact(name string, parts ...string) {
	if parts = slices.DeleteFunc(parts, func(part string) bool { return part == "" }); len(parts) > 0 {
		t.row(name, strings.Join(parts, ", "))
	}
}

func shorten(text string, most int) string {
	if runes := []rune(text); len(runes) > most {
		return string(runes[:most-1]) + "…"
	}
	return text
}

func stamp(t time.Time) string {
	if t.IsZero() {
		return ""
	}
	return t.Local().Format(time.DateTime)
}

func span(seconds float64) string {
	return time.Duration(seconds * float64(time.Second)).Round(100 * time.Millisecond).String()
}

// Status writes an edge's status.
func Status(out io.Writer, s api.Status) error {
	t := newTable(out)
	t.fact("node", s.Node, "pocedge "+s.Version)
	if s.Ready || s.State == api.Draining || s.State == api.Drained {
		t.fact("state", string(s.State))
	} else {
		t.fact("state", string(s.State), "not ready: "+s.Reason)
	}
	if s.State == api.Standby {
		return t.Flush()
	}
	if t.fact("started", stamp(s.Started)); s.Loading {
		t.fact("loading", "stored sessions are still being read, and are not all counted yet")
	}
	t.fact("sessions", fmt.Sprintf("%d (%d not in use, %d in use, %d releasing)", s.Sessions.Total, s.Sessions.NotInUse, s.Sessions.InUse, s.Sessions.Releasing))
	t.fact("calls", fmt.Sprintf("%d (%d in setup, %d connected, %d talking)", s.Calls.Total, s.Calls.Setup, s.Calls.Connected, s.Calls.Talking))
	t.fact("registrations", fmt.Sprint(s.Registrations))
	total := s.Packets.Kernel + s.Packets.User
	t.fact("packets", fmt.Sprintf("%d (%.1f%% in the kernel)", total, 100*float64(s.Packets.Kernel)/float64(max(total, 1))))
	t.fact("drops", reasons(s.Drops))
	t.fact("kernel flows", fmt.Sprintf("%d (%d missing)", s.KernelFlows, s.KernelMissingFlows))
	for _, i := range s.Fastpath {
		t.fact("fastpath", i.Interface+" "+i.Mode, i.Reason)
	}
	for _, c := range s.Controllers {
		t.fact("controller", c.URI+" for "+c.Domain, serverHealth(c.Server))
	}
	for _, p := range s.Proxies {
		t.fact("proxy", p.URI+" on the "+p.Side+" side", serverHealth(p.Server))
	}
	return t.Flush()
}

// reasons lists those that occurred, the commonest first.
func reasons(counts map[string]uint64) string {
	var parts []string
	commonest := func(a, b string) int { return cmp.Or(cmp.Compare(counts[b], counts[a]), cmp.Compare(a, b)) }
	for _, reason := range slices.SortedFunc(maps.Keys(counts), commonest) {
		if counts[reason] > 0 {
			parts = append(parts, fmt.Sprint(counts[reason], " ", reason))
		}
	}
	return cmp.Or(strings.Join(parts, ", "), "none")
}

// Sessions writes a table of sessions.
func Sessions(out io.Writer, sessions []api.Session) error {
	t := newTable(out)
	t.row("ID", "USER", "STATE", "ADDRESS", "OPENED", "CALL")
	for _, s := range sessions {
		address := s.Transport + "://" + s.Address.String()
		if s.BehindNAT {
			address += " (NAT)"
		}
		t.row(s.ID, s.User, string(s.State), address, stamp(s.Opened), s.Call)
	}
	return t.Flush()
}

// Calls writes a table of standing calls, or of ended ones.
func Calls(out io.Writer, calls []api.Call) error {
	t, last := newTable(out), "TALKER"
	if len(calls) > 0 && calls[0].State == api.Ended {
		last = "CAUSE"
	}
	t.row("ID", "USER", "DIRECTION", "PEER", "TYPE", "STATE", "DURATION", last)
	for _, c := range calls {
		peer := cmp.Or(c.Group, strings.Join(c.Recipients, ","), c.Peer)
		t.row(c.ID, c.User, string(c.Direction), peer, c.Type, string(c.State), span(c.Duration), cmp.Or(c.Cause, talker(c.Talker)))
	}
	return t.Flush()
}

func talker(t *api.Talker) string {
	if t == nil {
		return ""
	}
	return cmp.Or(t.Name, t.URI, "somebody")
}

func details(out io.Writer, c api.Call) error {
	t := newTable(out)
	traffic := func(way api.Traffic) string {
		return fmt.Sprintf("packets %d, bytes %d, bursts %d, talk time %s", way.Packets, way.Bytes, way.Bursts, span(way.TalkTime))
	}
	t.fact("call", c.ID, string(c.Direction), c.Type, string(c.State))
	t.fact("user", c.User)
	t.fact("peer", c.Peer)
	t.fact("recipients", slices.Clone(c.Recipients)...)
	t.fact("group", c.Group)
	t.fact("identity", c.Identity)
	if c.Controller.IsValid() {
		t.fact("controller", c.Controller.String(), "Call-ID "+c.CoreCallID)
	}
	t.fact("started", stamp(c.Started))
	t.fact("duration", span(c.Duration))
	t.fact("ended", stamp(c.Ended), c.Cause)
	t.fact("talker", talker(c.Talker))
	t.fact("to core", traffic(c.ToCore))
	t.fact("to access", traffic(c.ToAccess))
	fmt.Fprintln(t)
	return t.Flush()
}

// serverHealth gives the address too, unless the URI shows it.
func serverHealth(s api.Server) string {
	health := strings.TrimSuffix(string(s.Health)+" since "+stamp(s.Since), " since ")
	if s.Address.IsValid() && !strings.Contains(s.URI, s.Address.Addr().String()) {
		return health + " at " + s.Address.String()
	}
	return health
}
