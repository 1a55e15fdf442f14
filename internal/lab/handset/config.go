package handset

import (
	"cmp"
	"crypto/tls"
	"fmt"
	"net"
	"net/netip"
	"net/url"
	"strings"
	"time"

	"github.com/pocedge/pocedge/internal/lab/audio"
	"github.com/pocedge/pocedge/internal/lab/handset/client"
	"github.com/pocedge/pocedge/sip"
	"github.com/pocedge/pocedge/tbcp"
)

// Config describes a handset. Edge, User and Factory are needed.
type Config struct {
	Edge     Edge
	TLS      *tls.Config
	Local    netip.Addr // the address that routes to the edge, if not set
	Port     uint16     // if set, the sockets take this port and those after it, where they are free
	User     sip.Address
	Password string
	Factory  sip.URI

	Answer       Answer
	Simultaneous bool          // tell the edge that the user takes several calls at once
	Law          audio.Law     // the one to offer first
	Priority     tbcp.Priority // of every request for the floor
	Queuing      bool
	Timers       client.Timers
	KeepAlive    time.Duration

	// Within, if set, runs the code that opens sockets: in a network namespace, say.
	Within func(open func() error) error
	// Cue, if set, holds a burst's first packet back until it returns true. It must not block.
	Cue func() bool
	// Lose, if set, picks received media and floor datagrams to throw away.
	Lose func(payload []byte) bool
	// Tap, if set, sees every datagram. Both are called on any goroutine.
	Tap func(Datagram)
}

// DefaultKeepAlive is well within the 30 s for which the stingiest NATs keep a binding.
const DefaultKeepAlive = 15 * time.Second

func (c Config) withDefaults() Config {
	c.Answer, c.Law = cmp.Or(c.Answer, AnswerAuto), cmp.Or(c.Law, audio.ALaw)
	c.Priority = cmp.Or(c.Priority, tbcp.PriorityNormal)
	c.Timers, c.KeepAlive = cmp.Or(c.Timers, client.DefaultTimers()), cmp.Or(c.KeepAlive, DefaultKeepAlive)
	if c.Within == nil {
		c.Within = func(open func() error) error { return open() }
	}
	if c.Cue == nil {
		c.Cue = func() bool { return true }
	}
	if c.Lose == nil {
		c.Lose = func([]byte) bool { return false }
	}
	if c.Tap == nil {
		c.Tap = func(Datagram) {}
	}
	return c
}

// Datagram is what a tap sees. Payload is valid only during the call.
type Datagram struct {
	From, To netip.AddrPort
	Payload  []byte
	Lost     bool // Config.Lose picked it
}

// Answer is what the user does about an incoming call.
type Answer string

// The ways to answer.
const (
	AnswerAuto    Answer = "auto"
	AnswerManual  Answer = "manual" // ring, and wait for Accept or Leave
	AnswerBusy    Answer = "busy"
	AnswerDecline Answer = "decline"
)

// Preferences say which of a user's simultaneous calls the edge lets through.
type Preferences struct {
	Primary bool // interrupts the others
	Locked  bool // shuts the others out
}

// Edge is where a handset sends its SIP.
type Edge struct {
	Transport  sip.Transport
	Host, Port string
}

// ParseEdge reads the form "udp://host:5060". Transport and port may be left out.
func ParseEdge(text string) (Edge, error) {
	full := strings.TrimSpace(text)
	if !strings.Contains(full, "://") {
		full = "udp://" + full
	}
	if u, err := url.Parse(full); err == nil && u.Hostname() != "" && u.User == nil && strings.Trim(u.Path, "/") == "" {
		transport := sip.Transport(u.Scheme)
		port, known := map[sip.Transport]string{sip.UDP: "5060", sip.TCP: "5060", sip.TLS: "5061"}[transport]
		if known && (u.Host[0] == '[' || strings.Count(u.Host, ":") < 2) {
			return Edge{transport, u.Hostname(), cmp.Or(u.Port(), port)}, nil
		}
	}
	return Edge{}, fmt.Errorf("%q is not of the form udp://HOST:PORT, tcp://HOST:PORT or tls://HOST:PORT", text)
}

func (e Edge) address() string { return net.JoinHostPort(e.Host, e.Port) }

func (e Edge) String() string { return string(e.Transport) + "://" + e.address() }
