package sip

import (
	"cmp"
	"errors"
	"fmt"
	"log/slog"
	"net"
	"net/netip"
	"strings"
	"sync"
	"testing"
	"testing/synctest"
	"time"
)

// nowhere is a socket that takes everything and sends nothing.
type nowhere struct{}

func (nowhere) Control(func(uintptr)) error    { return nil }
func (nowhere) Read(func(uintptr) bool) error  { return nil }
func (nowhere) Write(func(uintptr) bool) error { return nil }

// offline is an agent with no network, in simulated time, so that sipgo's timers run too.
type offline struct {
	*Agent
	t    *testing.T
	flow Flow

	mu     sync.Mutex
	events []string // the first word of each request sent, the code of each response, and what the handler got
	last   string
}

func inSimulatedTime(t *testing.T, transport Transport, handle func(*ServerTx), test func(*offline)) {
	synctest.Test(t, func(t *testing.T) {
		o, loop := &offline{t: t}, NewLoop(nil, slog.New(slog.DiscardHandler))
		defer loop.Close()
		var err error
		o.Agent, err = Listen(loop, Config{
			Listen: []Endpoint{{UDP, netip.MustParseAddrPort("127.0.0.1:0")}}, Handle: handle,
			Tap: func(_ Flow, _ bool, data []byte) {
				o.note(strings.Fields(strings.TrimPrefix(string(data), "SIP/2.0"))[0], string(data))
			},
		})
		if err != nil {
			t.Fatal(err)
		}
		o.listeners[0].Close()
		o.flow = Flow{Transport: transport, Local: o.endpoints[0].Addr, Remote: handset}
		o.sockets[o.flow.Local] = nowhere{}
		o.addStream(o.flow) // which only queues
		test(o)
	})
}

func (o *offline) note(event, text string) {
	o.mu.Lock()
	defer o.mu.Unlock()
	o.events = append(o.events, event)
	o.last = cmp.Or(text, o.last)
}

func (o *offline) lastSent() string {
	o.mu.Lock()
	defer o.mu.Unlock()
	return o.last
}

// after lets time pass, and checks what happened meanwhile and how many transactions are left.
func (o *offline) after(d time.Duration, events string, transactions int) {
	o.t.Helper()
	time.Sleep(d)
	synctest.Wait()
	var left int
	o.loop.Do(func() { left = o.Transactions() })
	o.mu.Lock()
	defer o.mu.Unlock()
	equal(o.t, fmt.Sprint("after ", d), fmt.Sprint(o.events, left), fmt.Sprintf("[%s] %d", events, transactions))
	o.events = nil
}

func (o *offline) take(text string) {
	p, _ := parseDatagram([]byte(text))
	o.received(p, o.flow)
	synctest.Wait()
}

// ask sends a request, and returns a way to answer it.
func (o *offline) ask(method Method) (answer func(Status)) {
	party := Address{URI: "sip:ann@h"}
	o.loop.Do(func() {
		o.Send(NewRequest(method, party.URI, party, party, o.flow), func(res *Response) { o.note(fmt.Sprint("got:", int(res.Status)), "") })
	})
	_, headers, _ := strings.Cut(o.lastSent(), "\r\n")
	return func(status Status) { o.take("SIP/2.0 " + status.String() + "\r\n" + headers) }
}

func incoming(method Method) string { return strings.ReplaceAll(cleanRefer, "REFER", string(method)) }

func TestAnUnansweredRequestIsRepeatedOverUDPAndTimesOut(t *testing.T) {
	for transport, repeats := range map[Transport]int{UDP: 6, TCP: 0} {
		inSimulatedTime(t, transport, nil, func(o *offline) {
			o.ask(Invite)
			o.after(31900*time.Millisecond, "INVITE"+strings.Repeat(" INVITE", repeats), 1)
			o.after(time.Second, "got:408", 0)
			equal(t, "requests that wait on the connection", len(o.stream(o.flow).unanswered), 0)
		})
	}
}

func TestHowLongASentRequestIsRemembered(t *testing.T) {
	inSimulatedTime(t, UDP, nil, func(o *offline) {
		answer := o.ask(Invite)
		answer(StatusRinging)
		o.after(time.Minute, "INVITE got:180", 1)
		answer(StatusOK)
		o.after(31*time.Second, "got:200", 1)
		o.after(2*time.Second, "", 0)

		o.ask(Invite)(StatusBusy)
		o.after(time.Minute, "INVITE ACK got:486", 0)

		o.ask(Bye)(StatusOK)
		o.after(2*time.Second, "BYE got:200", 1)
		o.ask(Bye)(StatusOK)
		o.after(4*time.Second, "BYE got:200", 1)
		o.after(2*time.Second, "", 0)
	})
}

func TestHowLongAReceivedRequestIsRemembered(t *testing.T) {
	handle := func(tx *ServerTx) {
		if tx.Request.Method == Invite {
			tx.Respond(NewResponse(StatusRinging))
		}
		tx.Respond(NewResponse(StatusBusy))
	}
	inSimulatedTime(t, UDP, handle, func(o *offline) {
		o.take(incoming(Bye))
		o.after(31*time.Second, "486", 1)
		o.after(2*time.Second, "", 0)

		o.take(incoming(Invite))
		o.after(2*time.Second, "180 486 486 486", 1)
		o.take(incoming(Ack))
		o.after(time.Minute, "", 0)

		o.take(incoming(Cancel))
		o.take(incoming(Ack))
		o.after(0, "481", 0)
	})
	inSimulatedTime(t, TCP, handle, func(o *offline) {
		o.take(incoming(Bye))
		o.after(0, "486", 0)
	})
}

func TestA2xxWithNoAckIsGivenUpOnce(t *testing.T) {
	var lost int
	inSimulatedTime(t, UDP, func(tx *ServerTx) { tx.Accept(NewResponse(StatusOK), func(*Request) { lost++ }) }, func(o *offline) {
		o.take(incoming(Invite))
		equal(t, "Vias in the response", strings.Count(o.lastSent(), "Via:"), 2)
		o.after(time.Minute, "200"+strings.Repeat(" 200", 10), 0)
		equal(t, "given up, and still awaited", [2]int{lost, len(o.awaiting)}, [2]int{1, 0})
	})
}

func TestAPeerThatDoesNotReadCostsBoundedMemoryAndIsCutOff(t *testing.T) {
	inSimulatedTime(t, TCP, nil, func(o *offline) {
		o.config.Limited = func(limit Limit) { o.note(string(limit), "") }
		s := o.stream(o.flow)
		refused(t, "a full queue", errors.Join(s.write(make([]byte, maxQueued)), s.write([]byte(pong))), "")
		equal(t, "more is refused", s.write([]byte(pong)) != nil, true)

		near, far := net.Pipe()
		defer far.Close()
		go s.serve(near, false)
		o.after(writeTimeout, "slow_connection", 0)
		equal(t, "connected, and writable", [2]bool{o.Connected(o.flow), s.write(nil) == nil}, [2]bool{})

		o.Close()
		equal(t, "a closed agent's new stream is writable", o.addStream(o.flow).write(nil) == nil, false)
	})
}
