package cluster

import (
	"bytes"
	"context"
	"crypto/md5"
	"fmt"
	"log/slog"
	"net/netip"
	"slices"
	"sync"
	"time"

	"github.com/pocedge/pocedge/internal/lab/audio"
	"github.com/pocedge/pocedge/internal/lab/controller"
	"github.com/pocedge/pocedge/internal/lab/handset"
	"github.com/pocedge/pocedge/internal/testkit/testenv"
	"github.com/pocedge/pocedge/sip"
	"github.com/pocedge/pocedge/tbcp"
)

const (
	password = "open sesame"
	factory  = "sip:factory@poc.example"
	crew     = "sip:crew@poc.example"
)

var names = []string{"ann", "bob", "cat", "dan", "eve", "fay", "gus", "hal"}

func uri(name string) sip.URI { return sip.NewURI(name, "poc.example") }

// subscribers is Kamailio's table of users.
func subscribers() string {
	table := "id(int,auto) username(string) domain(string) password(string) ha1(string) ha1b(string)\n"
	for i, name := range names {
		table += fmt.Sprintf("%d:%s:poc.example:-:%x:-\n", i+1, name, md5.Sum([]byte(name+":poc.example:"+password)))
	}
	return table
}

// startController runs a controlling server that sends every INVITE to node 1.
func (l *lab) startController() {
	l.Helper()
	c := controller.Defaults()
	c.SIP = []sip.Endpoint{{Transport: sip.UDP, Addr: netip.MustParseAddrPort("198.51.100.10:5060")}}
	c.Edge, c.Trusted, c.Within, c.Log = "sip:198.51.100.1:5060", nil, l.core.Do, slog.New(slog.DiscardHandler)
	c.Floor.T1, c.Floor.T2, c.Floor.T4 = time.Hour, time.Hour, 0 // so that a stalled test does not lose its floor
	c.Groups = []controller.Group{{URI: crew, Type: tbcp.SessionPrearranged, Members: []controller.Member{
		{URI: uri("ann"), Priority: tbcp.PriorityNormal}, {URI: uri("bob"), Priority: tbcp.PriorityNormal},
	}}}
	server, err := controller.Start(l.Context(), c)
	l.must(err)
	l.Cleanup(server.Close)
}

// person has a handset behind the NAT, with one session opened through Kamailio.
type person struct {
	*handset.Session
	lab   *lab
	name  string
	phone *handset.Handset
	off   func() error

	mu       sync.Mutex
	requests map[string]bool // the SIP requests sent, each once
	heard    []time.Time     // when each packet of speech came
}

func (l *lab) patience() context.Context {
	ctx, cancel := context.WithTimeout(context.Background(), testenv.Patience)
	l.Cleanup(cancel)
	return ctx
}

func (l *lab) person(name string) *person {
	l.Helper()
	p := &person{lab: l, name: name, requests: map[string]bool{}}
	var err error
	p.phone, err = handset.Start(l.patience(), handset.Config{
		Edge: handset.Edge{Transport: sip.UDP, Host: kamailioAddress.Addr().String(), Port: "5060"},
		User: sip.Address{URI: uri(name)}, Password: password, Factory: factory, Within: l.phones.Do, Tap: p.tap,
		Queuing: true, // without it, a last packet that Idle has overtaken ends the next talker's request
	})
	l.must(err)
	p.off = sync.OnceValue(p.phone.Close)
	l.Cleanup(func() { _ = p.off() }) // the tests that care have looked
	p.Session = p.open()
	return p
}

func (p *person) open() *handset.Session {
	p.lab.Helper()
	session, err := p.phone.Open(p.lab.patience(), handset.Preferences{})
	p.lab.must(err)
	return session
}

func (p *person) tap(d handset.Datagram) {
	p.mu.Lock()
	defer p.mu.Unlock()
	const speechPacket = 12 + 160
	if d.To == kamailioAddress && !bytes.HasPrefix(d.Payload, []byte("SIP/")) && bytes.Contains(d.Payload, []byte("CSeq")) {
		p.requests[string(d.Payload)] = true
	} else if d.From.Port() != 5060 && d.To.Addr().IsPrivate() && len(d.Payload) == speechPacket {
		p.heard = append(p.heard, time.Now())
	}
}

func (p *person) signalled() int {
	p.mu.Lock()
	defer p.mu.Unlock()
	return len(p.requests)
}

func (p *person) arrivals() []time.Time {
	p.mu.Lock()
	defer p.mu.Unlock()
	return slices.Clone(p.heard)
}

// hears waits for more speech than can have been under way.
func (p *person) hears() {
	p.lab.Helper()
	before := len(p.arrivals())
	p.lab.await(p.name+" to hear speech", func() bool { return len(p.arrivals()) >= before+10 })
}

// sees waits for events, in any order. Losing a call or the session meanwhile fails the test.
func (p *person) sees(kinds ...handset.Kind) {
	p.lab.Helper()
	for ctx := p.lab.patience(); len(kinds) > 0; {
		switch event, err := p.phone.Next(ctx); {
		case err != nil:
			p.lab.Fatalf("%s waited in vain for: %s", p.name, handset.Event{Kind: kinds[0]})
		case slices.Contains(kinds, event.Kind):
			kinds = slices.DeleteFunc(kinds, func(kind handset.Kind) bool { return kind == event.Kind })
		case slices.Contains([]handset.Kind{handset.Ended, handset.Failed, handset.Closed, handset.Denied}, event.Kind):
			p.lab.Fatalf("%s: %s", p.name, event)
		}
	}
}

var longSpeech = make([]int16, 120*audio.Rate)

// calls leaves the caller in mid-burst.
func (p *person) calls(target sip.URI, callee *person) {
	p.lab.Helper()
	p.lab.must(p.Call(handset.Target{target}, longSpeech))
	p.sees(handset.Connected, handset.Granted)
	callee.sees(handset.Connected)
	callee.hears()
}

// yields ends a burst, and leaves the other in one.
func (p *person) yields(other *person) {
	p.lab.Helper()
	p.Release()
	p.sees(handset.Idle)
	other.sees(handset.Idle)
	p.lab.must(other.Press(longSpeech))
	other.sees(handset.Granted)
	p.hears()
}

// hangsUp ends a call of two.
func (p *person) hangsUp(other *person) {
	p.lab.Helper()
	p.lab.must(p.Leave(p.lab.patience()))
	p.sees(handset.Ended)
	other.sees(handset.Ended)
}

func (l *lab) conversation(caller, callee string) (*person, *person) {
	l.Helper()
	a, b := l.person(caller), l.person(callee)
	a.calls(uri(callee), b)
	return a, b
}
