package controller

import (
	"log/slog"
	"net/netip"
	"time"

	"github.com/pocedge/pocedge/internal/lab/controller/floor"
	"github.com/pocedge/pocedge/sip"
	"github.com/pocedge/pocedge/tbcp"
)

// Config describes a controller. Start from Defaults.
type Config struct {
	SIP []sip.Endpoint
	// Edge is where invitations go; if empty, back to where the inviting request came from.
	Edge sip.URI
	// Trusted lists who may send requests; if empty, anybody who can reach SIP.
	Trusted             []netip.Prefix
	FirstPort, LastPort uint16 // for media

	Floor floor.Settings
	// Ring is how long an invited user has to answer.
	Ring time.Duration
	// EarlyGrant lets a caller talk from the first unconfirmed answer on.
	EarlyGrant bool
	// Priority is the highest for a user whose group does not set another.
	Priority tbcp.Priority
	Groups   []Group

	Log *slog.Logger
	// LogFloor adds every floor message to the log.
	LogFloor bool
	// Within, if set, is asked to run whatever opens a socket, for instance in a
	// network namespace. Connections that the controller dials do not pass it.
	Within func(open func() error) error
	// Tap, if set, sees every datagram. It is called on any goroutine and must not keep Data.
	Tap func(Datagram)
	// Observe, if set, is told what happens, in order. It must not block or call the controller.
	Observe func(Event)

	clock sip.Clock // nil but in tests
}

// Defaults returns a controller on loopback with no groups.
func Defaults() Config {
	return Config{
		SIP:       []sip.Endpoint{{Transport: sip.UDP, Addr: netip.MustParseAddrPort("127.0.0.1:5070")}},
		FirstPort: 30000, LastPort: 49999,
		Floor: floor.Defaults(), Ring: 30 * time.Second, EarlyGrant: true, Priority: tbcp.PriorityNormal,
		Log: slog.New(slog.DiscardHandler),
	}
}

// Group is a pre-arranged or chat group. A chat group without members is open to all.
type Group struct {
	URI     sip.URI
	Name    string
	Type    tbcp.SessionType
	Members []Member
}

// Member is a user's place in a group.
type Member struct {
	URI  sip.URI
	Name string
	// Priority is the highest that the user may ask for; PriorityNone is listen only.
	Priority tbcp.Priority
	// Distinguished makes the group 1-many-1, with this user as its centre.
	Distinguished bool
}

func (g *Group) member(user sip.URI) (Member, bool) {
	for _, m := range g.Members {
		if m.URI.AOR() == user.AOR() {
			return m, true
		}
	}
	return Member{}, false
}

func (g *Group) admit(user sip.URI) error {
	if _, isMember := g.member(user); !isMember && len(g.Members) > 0 {
		return sip.Refuse(sip.StatusForbidden, "%s is not a member of %s", user, g.URI)
	}
	return nil
}
