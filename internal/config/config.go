// Package config reads the edge's configuration file. docs/configuration.md
// describes every key.
package config

import (
	"fmt"
	"iter"
	"log/slog"
	"net/netip"
	"slices"
	"time"

	"github.com/pocedge/pocedge/sip"
)

// Config is a whole configuration, with every default filled in.
type Config struct {
	Access   Side
	Core     Core
	Factory  sip.URI
	Users    Users
	Timers   Timers
	Limits   Limits
	DSCP     DSCP
	Fastpath Fastpath
	Admin    Admin
	HEP      HEP
	Charging Charging
	State    State
	Log      Log
}

// Side is how the edge faces the handsets, or the core.
type Side struct {
	SIP       []sip.Endpoint
	TLS       TLS
	Advertise map[netip.Addr]netip.Addr // local address to public address, under 1:1 NAT
	Proxy     sip.URI                   // empty for none
	Media     Media
	Trusted   []netip.Prefix
}

// Core is the side of the controlling servers.
type Core struct {
	Side
	Controllers []Controller
	SharePorts  bool // among the calls of one server, once ports are scarce
}

// TLS names PEM files. Each may be empty.
type TLS struct{ Certificate, Key, CA string }

// Media is where a side's RTP, RTCP and floor messages are taken.
type Media struct {
	Addresses   []netip.Addr
	Ports       PortRange
	LatchPrefix LatchPrefix
	SendTo      Destination
}

// Destination is where media goes when a peer sends from elsewhere than its SDP says.
type Destination string

// The destinations.
const (
	ToSource       Destination = "source"
	ToSDPUnlessNAT Destination = "auto"
	ToSDP          Destination = "sdp"
)

// PortRange includes both its ends.
type PortRange struct{ First, Last uint16 }

func (r PortRange) String() string { return fmt.Sprintf("%d-%d", r.First, r.Last) }

// Overlaps reports whether the ranges have a port in common.
func (r PortRange) Overlaps(other PortRange) bool {
	return r.First <= other.Last && other.First <= r.Last
}

// LatchPrefix is how many leading bits a first packet's source must share with
// an address that signalling named.
type LatchPrefix struct{ IPv4, IPv6 int }

// Controller is one controlling server.
type Controller struct {
	Domain   string // "*", "name" or "*.name", in lower case
	URI      sip.URI
	Priority int // lower is tried first
	Weight   int // share among equal priorities, at least 1
}

// Users is who may log in, and what holds for those who published no settings.
type Users struct {
	File         string // empty for none
	Realm        string
	Digest       []sip.Algorithm // most preferred first
	Answer       AnswerMode
	Simultaneous bool
	Override     []sip.URI // callers permitted Priv-Answer-Mode
}

// AnswerMode is how a user takes incoming calls.
type AnswerMode string

// The answer modes.
const (
	AnswerAutomatic AnswerMode = "automatic"
	AnswerManual    AnswerMode = "manual"
)

// Timers are the waits of floor control and signalling.
type Timers struct {
	T15, T16  time.Duration
	Attempts  int
	Hold      time.Duration
	Answer    time.Duration
	Failover  time.Duration
	Probe     time.Duration
	Session   time.Duration
	Keepalive time.Duration // 0 for none
}

// Limits bound what one user, one source or all of them may take.
type Limits struct {
	CallsPerUser, SessionsPerUser, SessionsPerSource, Sessions         int
	RequestsPerSecond, TrustedRequestsPerSecond, FailedLoginsPerMinute int
	Connections, ConnectionsPerSource                                  int
	PacketsPerSecond, FloorPerSecond                                   int
}

// DSCP holds the code points of the packets that the edge sends.
type DSCP struct{ Media, Floor, SIP uint8 }

// Fastpath chooses the kernel forwarder.
type Fastpath struct {
	Mode  Mode
	Pin   string
	Flows int
}

// Mode is a way to forward media.
type Mode string

// The forwarding modes.
const (
	ModeAuto Mode = "auto"
	ModeXDP  Mode = "xdp"
	ModeTCX  Mode = "tcx"
	ModeOff  Mode = "off"
)

// Admin is the HTTP server for health, metrics, the API and the console.
type Admin struct {
	Listen    netip.AddrPort
	Profiling bool
	TokenFile string // empty for none
}

// HEP is a collector, such as Homer, that gets a copy of SIP and RTCP.
type HEP struct {
	Collector    netip.AddrPort // UDP; invalid for none
	ID           int
	PasswordFile string
}

// Charging is where the record of each call goes.
type Charging struct{ File string }

// Log shapes what is written to standard error.
type Log struct {
	Level  slog.Level
	Format LogFormat
}

// LogFormat is a syntax for log lines.
type LogFormat string

// The log formats.
const (
	LogText LogFormat = "text"
	LogJSON LogFormat = "json"
)

// Default is the configuration without a file: everything on loopback, and
// loopback trusted.
func Default() Config {
	c := omitted()
	for _, side := range c.Sides() {
		side.Trusted = []netip.Prefix{netip.MustParsePrefix("127.0.0.0/8")}
	}
	c.derive()
	return c
}

// omitted holds the values of keys that a file leaves out, but for those that derive fills in.
func omitted() Config {
	loopback := func(port uint16) netip.AddrPort {
		return netip.AddrPortFrom(netip.AddrFrom4([4]byte{127, 0, 0, 1}), port)
	}
	exact := LatchPrefix{IPv4: 32, IPv6: 128}
	return Config{
		Access: Side{
			SIP:   []sip.Endpoint{{Transport: sip.UDP, Addr: loopback(5060)}, {Transport: sip.TCP, Addr: loopback(5060)}},
			Media: Media{Ports: PortRange{10000, 19999}, LatchPrefix: exact, SendTo: ToSource},
		},
		Core: Core{
			Side: Side{
				SIP:   []sip.Endpoint{{Transport: sip.UDP, Addr: loopback(5062)}},
				Media: Media{Ports: PortRange{20000, 29999}, LatchPrefix: exact, SendTo: ToSDPUnlessNAT},
			},
			Controllers: []Controller{{Domain: "*", URI: "sip:127.0.0.1:5070", Weight: 1}},
			SharePorts:  true,
		},
		Factory: "sip:factory@poc.example",
		Users:   Users{Digest: []sip.Algorithm{sip.SHA256, sip.MD5}, Answer: AnswerAutomatic},
		Timers: Timers{
			T15: time.Second, T16: time.Second, Attempts: 4, Hold: 3 * time.Second,
			Answer: time.Minute, Failover: 2 * time.Second, Probe: 10 * time.Second,
			Session: 30 * time.Minute, Keepalive: 25 * time.Second,
		},
		Limits: Limits{
			CallsPerUser: 8, SessionsPerUser: 32, SessionsPerSource: 3000, Sessions: 1_000_000,
			RequestsPerSecond: 200, TrustedRequestsPerSecond: 10_000, FailedLoginsPerMinute: 30,
			Connections: 10_000, ConnectionsPerSource: 1000, PacketsPerSecond: 2000, FloorPerSecond: 50,
		},
		DSCP:     DSCP{Media: 46, Floor: 46, SIP: 24},
		Fastpath: Fastpath{Mode: ModeAuto, Pin: "/sys/fs/bpf/pocedge", Flows: 65_536},
		Admin:    Admin{Listen: loopback(9360)},
		Log:      Log{Level: slog.LevelInfo, Format: LogText},
	}
}

// derive fills in the defaults that follow from other keys.
func (c *Config) derive() {
	for _, side := range c.Sides() {
		if len(side.Media.Addresses) == 0 {
			side.Media.Addresses = side.SIPAddresses()
		}
	}
	if c.Users.Realm == "" {
		c.Users.Realm = writtenHost(c.Factory)
	}
}

// TakeReloadable copies the keys that can change without a restart.
func (c *Config) TakeReloadable(from Config) {
	c.Users, c.Limits, c.Core.Controllers = from.Users, from.Limits, from.Core.Controllers
	c.Access.Trusted, c.Access.TLS = from.Access.Trusted, from.Access.TLS
	c.Core.Trusted, c.Core.TLS = from.Core.Trusted, from.Core.TLS
}

// Sides yields each side with its key.
func (c *Config) Sides() iter.Seq2[string, *Side] {
	return func(yield func(string, *Side) bool) {
		_ = yield("access", &c.Access) && yield("core", &c.Core.Side)
	}
}

// SIPAddresses lists the addresses of the listeners, each once.
func (s *Side) SIPAddresses() (addresses []netip.Addr) {
	for _, listener := range s.SIP {
		addresses = appendNew(addresses, listener.Addr.Addr())
	}
	return addresses
}

func appendNew[T comparable](list []T, item T) []T {
	if slices.Contains(list, item) {
		return list
	}
	return append(list, item)
}
