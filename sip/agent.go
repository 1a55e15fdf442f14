package sip

import (
	"cmp"
	"crypto/tls"
	"errors"
	"fmt"
	"io"
	"math/rand/v2"
	"net/netip"
	"slices"
	"sync"
	"syscall"
	"time"

	sipgo "github.com/emiago/sipgo/sip"

	"github.com/pocedge/pocedge/internal/host/udp"
)

// Config describes an Agent.
type Config struct {
	// Listen needs a listener for each transport and address family in use, also
	// where the agent only dials. Addresses must be specific; port 0 picks one.
	Listen []Endpoint
	// TLS holds the certificate to present and the roots to verify servers by.
	TLS *tls.Config
	// Connections bounds those that peers open.
	Connections Connections
	// Advertise maps a local address to the one that peers see through 1:1 NAT.
	Advertise map[netip.Addr]netip.Addr
	// Product goes into User-Agent and Server.
	Product string
	DSCP    uint8

	// Handle gets each new request but ACK and CANCEL, and must see that it is answered.
	Handle func(*ServerTx)
	// TryingAfter is how long an INVITE may go without a response before it gets a 100,
	// which a prompt answer makes needless. RFC 3261 17.2.1 allows 200 ms.
	TryingAfter time.Duration
	// Trusts, if set, has the agent remember the latest answers of RespondOnce, in bounded memory, so that
	// a repeat gets the same answer. A flood from other sources does not displace those to trusted ones.
	// Their connections may also have more waiting to be written.
	Trusts func(source netip.Addr) bool
	// Affords, if set, reports whether there is memory for so many bytes. If not, no connection is accepted, and one that
	// is not trusted can neither bring a message of that size nor have as much queued. It is called on any goroutine.
	Affords func(bytes int) bool
	// Tap, if set, sees every message. It is called on any goroutine and must not keep data.
	Tap func(flow Flow, sent bool, data []byte)
	// Dropped, if set, is told of input that gets no answer. It is called on any goroutine.
	Dropped func(Drop)
	// Limited, if set, is told when the agent itself enforces a limit. It is called on any goroutine.
	Limited func(Limit)
	// Commit, if set, holds back what a peer would rely on after a crash: each 2xx,
	// and each request in a dialog. It must call send on the loop, in the order of
	// its calls, once the state so far is stored or has failed to be. After a
	// failure the 2xx to a request outside a dialog becomes a 503, and the
	// transaction's OnCancel runs.
	Commit func(send func(stored bool))
	// Resumed, if set, finds a dialog that an earlier process made, or returns nil. A
	// 2xx to that process's INVITE is confirmed, or its sender would end the dialog.
	Resumed func(DialogID) *Dialog
}

// Connections are the most TCP and TLS connections to accept. Zero is no limit.
type Connections struct {
	Max, MaxPerSource int
}

// Drop is a reason to discard a message.
type Drop string

// The reasons to discard a message.
const (
	DropMalformed Drop = "sip_malformed" // too broken to answer
	DropStray     Drop = "sip_stray"     // a response to nothing that was asked
	DropUnsent    Drop = "sip_unsent"    // the socket or connection would not take it
	DropOverload  Drop = "sip_overload"  // a new request over UDP that there was no time to parse
)

// Agent sends and receives SIP on a set of listeners.
type Agent struct {
	loop      *Loop
	config    Config
	secret    string // makes To tags that cannot be guessed
	endpoints []Endpoint
	sockets   map[netip.AddrPort]syscall.RawConn
	listeners []io.Closer

	// Owned by the loop.
	unanswered map[txKey]*ServerTx
	awaiting   map[ackKey]*ServerTx      // whose 2xx has had no ACK
	refusals   map[txKey]*sipgo.ServerTx // of INVITEs, which have had no ACK
	clients    map[txKey]*ClientTx       // that have had no final response
	held       int                       // bytes, by all of those

	answered                          lingerTable[answer] // Timers J and L
	dismissedTrusted, dismissedOthers lingerTable[answer]
	invited                           lingerTable[*ClientTx] // Timers D and M
	completed                         lingerTable[struct{}]  // Timer K

	mu            sync.Mutex
	streams       map[Flow]*stream // nil once closed
	secure        *tls.Config
	streamConfig  Connections
	accepted      map[netip.Addr]int // by Source
	acceptedInAll int
}

// Listen opens the listeners on the calling thread and starts serving. It may be
// called from any goroutine; call it on the loop if Handle needs the result.
func Listen(loop *Loop, config Config) (*Agent, error) {
	if len(config.Listen) == 0 {
		return nil, errors.New("sip: no listener")
	}
	a := &Agent{
		loop: loop, config: config, secret: NewToken(),
		sockets: map[netip.AddrPort]syscall.RawConn{}, streams: map[Flow]*stream{},
		unanswered: map[txKey]*ServerTx{}, awaiting: map[ackKey]*ServerTx{}, refusals: map[txKey]*sipgo.ServerTx{}, clients: map[txKey]*ClientTx{},
		answered:         lingerTable[answer]{loop: loop, life: 64 * sipgo.T1},
		dismissedTrusted: lingerTable[answer]{loop: loop, life: 64 * sipgo.T1, room: dismissedTrustedRoom},
		dismissedOthers:  lingerTable[answer]{loop: loop, life: 64 * sipgo.T1, room: dismissedOthersRoom},
		invited:          lingerTable[*ClientTx]{loop: loop, life: 64 * sipgo.T1},
		completed:        lingerTable[struct{}]{loop: loop, life: sipgo.T4},
	}
	a.accepted = map[netip.Addr]int{}
	a.Reconfigure(config.TLS, config.Connections)
	var serving []func()
	for _, endpoint := range config.Listen {
		serve, err := a.open(endpoint)
		if err != nil {
			a.Close()
			return nil, fmt.Errorf("listening on %s: %w", endpoint, err)
		}
		serving = append(serving, serve)
	}
	for _, serve := range serving {
		go serve()
	}
	return a, nil
}

func (a *Agent) open(endpoint Endpoint) (serve func(), err error) {
	switch {
	case endpoint.Addr.Addr().IsUnspecified():
		return nil, errors.New("a specific address is needed, since Via and Contact must name it")
	case endpoint.Transport == UDP:
		return a.listenDatagrams(endpoint.Addr)
	}
	return a.listenStreams(endpoint)
}

// Reconfigure sets the certificates and limits for connections yet to come. It
// may be called from any goroutine.
func (a *Agent) Reconfigure(secure *tls.Config, connections Connections) {
	a.mu.Lock()
	defer a.mu.Unlock()
	a.secure, a.streamConfig = cmp.Or(secure, &tls.Config{}), connections
}

func (a *Agent) tlsConfig() *tls.Config {
	a.mu.Lock()
	defer a.mu.Unlock()
	return a.secure
}

func (a *Agent) commit(send func(stored bool)) {
	if a.config.Commit == nil {
		send(true)
	} else {
		a.config.Commit(send)
	}
}

// Endpoints returns the listeners as they were bound. It may be called from any goroutine.
func (a *Agent) Endpoints() []Endpoint { return slices.Clone(a.endpoints) }

// Close closes the listeners and connections. It may be called from any goroutine.
func (a *Agent) Close() {
	for _, listener := range a.listeners {
		listener.Close()
	}
	a.mu.Lock()
	streams := a.streams
	a.streams = nil
	a.mu.Unlock()
	for _, s := range streams {
		s.close()
	}
}

// KeepAlive sends the empty lines that hold a NAT's binding for flow open. It
// does not dial a connection that has closed.
func (a *Agent) KeepAlive(flow Flow) {
	if flow.Transport == UDP {
		_ = a.writeDatagram(flow, []byte(ping)) // the next one may fare better
	} else if s := a.stream(flow); s != nil {
		_ = s.write([]byte(pong)) // RFC 5626 leaves the ping to clients
	}
}

// write sends a message over a flow that exists. It may be called from any goroutine.
func (a *Agent) write(flow Flow, data []byte) error {
	a.tap(flow, true, data)
	err := errNotConnected
	if flow.Transport == UDP {
		err = a.writeDatagram(flow, data)
	} else if s := a.stream(flow); s != nil {
		err = s.write(data)
	}
	if err != nil {
		a.drop(DropUnsent)
	}
	if udp.Lost(err) {
		return nil // it will be repeated, whereas an error would end its transaction
	}
	return err
}

// received runs on a connection's goroutine, and hands a message to the loop.
func (a *Agent) received(p *parsed, flow Flow) {
	if p.arrived = a.loop.elapsed(); a.sound(p, flow) {
		a.loop.admit(func() { a.take(p) })
	}
}

// sound reports whether a message can be taken, and refuses or drops it if not. It may be called from any goroutine.
func (a *Agent) sound(p *parsed, flow Flow) bool {
	if p.message().Flow = flow; p.fault == nil {
		return true
	}
	if a.limited(p.fault.Limit); p.request != nil && p.request.Method != Ack {
		a.newServerTx(p).respondStatelessly(p.fault.response())
	} else {
		a.drop(DropMalformed)
	}
	return false
}

func (a *Agent) take(p *parsed) {
	if p.request != nil {
		a.takeRequest(p)
	} else {
		a.takeResponse(p.response)
	}
}

func (a *Agent) tap(flow Flow, sent bool, data []byte) {
	if a.config.Tap != nil {
		a.config.Tap(flow, sent, data)
	}
}

func (a *Agent) drop(reason Drop) {
	if a.config.Dropped != nil {
		a.config.Dropped(reason)
	}
}

// forget deletes from a table. A map keeps the size of its busiest hour, so an emptied one is let go, if only
// now and then: most are emptied by every call.
func forget[Key comparable, Value any](table *map[Key]Value, key Key) {
	if delete(*table, key); len(*table) == 0 && rand.N(16) == 0 {
		*table = map[Key]Value{}
	}
}
