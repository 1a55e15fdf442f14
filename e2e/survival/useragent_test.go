package survival

import (
	"fmt"
	"math/rand/v2"
	"net"
	"net/netip"
	"strings"
	"sync"
	"syscall"
	"time"

	"github.com/pocedge/pocedge/internal/testkit/testenv"
	"github.com/pocedge/pocedge/sip"
)

// The first wait for a repeat is far below SIP's T1, so that the peers are busy again soon after
// a restart. It then doubles, or a crowd's repeats alone would keep a slow edge overloaded.
const firstWait, longestWait = 100 * time.Millisecond, 1600 * time.Millisecond

// userAgent is the SIP socket of many handsets, or of a controlling server. Unlike
// siptest's peers it repeats what it sends, so it can work through loss and restarts.
// It accepts every request.
type userAgent struct {
	lab         *lab
	host        *testenv.Host
	conn        *net.UDPConn
	local, edge netip.AddrPort

	mu           sync.Mutex
	loss         float64 // of messages, each way
	random       *rand.Rand
	lost         int
	retriesOn503 bool // takes a 503 for a loss, since a slow machine makes the edge shed load
	pending      map[transaction]chan *sip.Response
	dialogs      map[string]*dialog    // by Call-ID
	callees      map[sip.URI]*terminal // who takes an INVITE
}

type transaction struct {
	callID string
	cseq   uint32
}

func (l *lab) userAgent(host *testenv.Host, local, edge string) *userAgent {
	ua := &userAgent{
		lab: l, host: host, conn: l.socket(host, local), local: netip.MustParseAddrPort(local), edge: netip.MustParseAddrPort(edge),
		random:  rand.New(rand.NewPCG(*seed, uint64(len(local)))),
		pending: map[transaction]chan *sip.Response{}, dialogs: map[string]*dialog{}, callees: map[sip.URI]*terminal{},
	}
	go receive(ua.conn, ua.take)
	return ua
}

// socket has room for all that can come while a loaded machine keeps its reader waiting.
func (l *lab) socket(host *testenv.Host, local string) *net.UDPConn {
	conn := host.UDP(local)
	raw, err := conn.SyscallConn()
	must(l, err)
	must(l, raw.Control(func(fd uintptr) {
		err = syscall.SetsockoptInt(int(fd), syscall.SOL_SOCKET, syscall.SO_RCVBUFFORCE, 16<<20)
	}))
	must(l, err)
	return conn
}

func receive(conn *net.UDPConn, take func(data []byte, from netip.AddrPort)) {
	for buffer := make([]byte, 4096); ; {
		n, from, err := conn.ReadFromUDPAddrPort(buffer)
		if err != nil {
			return
		}
		take(buffer[:n], from)
	}
}

func (ua *userAgent) lose(share float64) {
	ua.mu.Lock()
	defer ua.mu.Unlock()
	ua.loss = share
}

func (ua *userAgent) retryOn503() {
	ua.mu.Lock()
	defer ua.mu.Unlock()
	ua.retriesOn503 = true
}

func (ua *userAgent) losses() int {
	ua.mu.Lock()
	defer ua.mu.Unlock()
	return ua.lost
}

func (ua *userAgent) loses() bool {
	ua.mu.Lock()
	defer ua.mu.Unlock()
	if ua.random.Float64() >= ua.loss {
		return false
	}
	ua.lost++
	return true
}

func (ua *userAgent) send(text string) {
	if !ua.loses() {
		_, _ = ua.conn.WriteToUDPAddrPort([]byte(text), ua.edge) // an error is one more loss
	}
}

func (ua *userAgent) take(data []byte, _ netip.AddrPort) {
	switch request, response, _ := sip.Parse(data); {
	case ua.loses():
	case request != nil:
		ua.takeRequest(request, string(data))
	case response != nil && response.Status.Final():
		ua.takeResponse(response)
	}
}

func (ua *userAgent) takeResponse(res *sip.Response) {
	ua.mu.Lock()
	waiter, retries := ua.pending[transaction{res.CallID, res.CSeq}], ua.retriesOn503
	ua.mu.Unlock()
	if retries && res.Status == sip.StatusServiceUnavailable {
		return
	}
	if res.Method == sip.Invite {
		ua.send(ua.compose(sip.Ack, res.To.URI, res.From, res.To, transaction{res.CallID, res.CSeq}, ""))
	}
	select {
	case waiter <- res:
	default:
	}
}

func (ua *userAgent) takeRequest(r *sip.Request, text string) {
	ua.mu.Lock()
	d, callee := ua.dialogs[r.CallID], ua.callees[r.To.URI]
	ua.mu.Unlock()
	switch {
	case r.Method == sip.Ack:
		if d != nil {
			d.confirmed.set()
		}
	case r.Method == sip.Invite && d != nil:
		ua.send(ua.accept(r, text, d.terminal.description()))
	case r.Method == sip.Invite && callee != nil:
		callee.answer(r, ua.accept(r, text, callee.description()))
	default:
		ua.send(ua.accept(r, text, ""))
		if r.Method == sip.Bye && d != nil {
			d.ended.set()
		}
	}
}

func tagged(a sip.Address) sip.Address {
	if a.Tag() == "" {
		a.Params = a.Params.With("tag", "peer")
	}
	return a
}

func (ua *userAgent) accept(r *sip.Request, text, body string) string {
	_, via, _ := strings.Cut(text, "\r\nVia:")
	via, _, _ = strings.Cut(via, "\r\n")
	return "SIP/2.0 200 OK\r\nVia:" + via + "\r\n" + ua.rest(r.Method, r.From, tagged(r.To), transaction{r.CallID, r.CSeq}, body)
}

func (ua *userAgent) compose(method sip.Method, target sip.URI, from, to sip.Address, tx transaction, body string, headers ...string) string {
	return fmt.Sprintf("%s %s SIP/2.0\r\nVia: SIP/2.0/UDP %s;branch=z9hG4bK%s.%d\r\n%s%s",
		method, target, ua.local, tx.callID, tx.cseq, strings.Join(append(headers, ""), "\r\n"), ua.rest(method, from, to, tx, body))
}

func (ua *userAgent) rest(method sip.Method, from, to sip.Address, tx transaction, body string) string {
	return fmt.Sprintf("From: %s\r\nTo: %s\r\nCall-ID: %s\r\nCSeq: %d %s\r\nContact: <sip:peer@%s>\r\nContent-Type: application/sdp\r\nContent-Length: %d\r\n\r\n%s",
		from, to, tx.callID, tx.cseq, method, ua.local, len(body), body)
}

// exchange repeats a request until its final response comes.
func (ua *userAgent) exchange(tx transaction, text string) (res *sip.Response, err error) {
	waiter := make(chan *sip.Response, 1)
	ua.mu.Lock()
	ua.pending[tx] = waiter
	ua.mu.Unlock()
	ok := false
	// On a slow machine every repeat may fall between one edge and the next.
	for restarts := int64(-1); !ok && restarts != ua.lab.restarts.Load(); {
		restarts = ua.lab.restarts.Load()
		res, ok = repeatUntil(waiter, ua.lab.longestWait, func() { ua.send(text) })
	}
	ua.mu.Lock()
	defer ua.mu.Unlock()
	if delete(ua.pending, tx); !ok {
		return nil, fmt.Errorf("no answer to:\n%s", text)
	}
	return res, nil
}

// longestWait is shorter once the edge is being killed again and again. It is then up for
// only a part of each second or two, and slower repeats can miss it every time.
func (l *lab) longestWait() time.Duration {
	if l.restarts.Load() > 2 {
		return longestWait / 4
	}
	return longestWait
}

func repeatUntil[T any](done <-chan T, longest func() time.Duration, send func()) (result T, ok bool) {
	giveUp := time.After(testenv.Patience)
	for wait := firstWait; ; wait = min(2*wait, longest()) {
		send()
		select {
		case result = <-done:
			return result, true
		case <-giveUp:
			return result, false
		case <-time.After(wait):
		}
	}
}

// event happens once.
type event struct {
	happened chan struct{}
	set      func()
}

func newEvent() event {
	happened := make(chan struct{})
	return event{happened, sync.OnceFunc(func() { close(happened) })}
}

func (e event) await(what string) error {
	if _, ok := repeatUntil(e.happened, func() time.Duration { return longestWait }, func() {}); !ok {
		return fmt.Errorf("gave up waiting for %s", what)
	}
	return nil
}
