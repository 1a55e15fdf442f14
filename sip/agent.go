package sip

import (
	"cmp"
	"crypto/tls"
	"errors"
	"fmt"
	"io"
	"net/netip"
	"slices"
	"sync"
	"syscall"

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
	servers  map[serverKey]*responseCache
	clients  map[clientKey]*ClientTx
	awaiting map[ackKey]*ServerTx
	long     lingerQueue // for Timers J, L and M
	short    lingerQueue // for Timer K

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
		servers: map[serverKey]*responseCache{}, clients: map[clientKey]*ClientTx{}, awaiting: map[ackKey]*ServerTx{},
		long: lingerQueue{loop: loop, life: 64 * sipgo.T1}, short: lingerQueue{loop: loop, life: sipgo.T4},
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

// received runs on a reader's goroutine, and hands a message to the loop.
func (a *Agent) received(p *parsed, flow Flow) {
	if p.message().Flow = flow; p.fault != nil {
		a.limited(p.fault.Limit)
	}
	switch {
	case p.fault == nil && p.request != nil:
		a.loop.admit(func() { a.takeRequest(p) })
	case p.fault == nil:
		a.loop.admit(func() { a.takeResponse(p.response) })
	case p.request != nil && p.request.Method != Ack:
		a.newServerTx(p).respondStatelessly(p.fault.response())
	default:
		a.drop(DropMalformed)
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

// forget deletes from a table, and lets an emptied one go: a map keeps the size of its busiest hour.
func forget[Key comparable, Value any](table *map[Key]Value, key Key) {
	if delete(*table, key); len(*table) == 0 {
		*table = map[Key]Value{}
	}
}
