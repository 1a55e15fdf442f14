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

// user has a handset behind the NAT, with one session opened through Kamailio.
type user struct {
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

func (l *lab) user(name string) *user {
	l.Helper()
	u := &user{lab: l, name: name, requests: map[string]bool{}}
	var err error
	u.phone, err = handset.Start(l.patience(), handset.Config{
		Edge: handset.Edge{Transport: sip.UDP, Host: kamailioAddress.Addr().String(), Port: "5060"},
		User: sip.Address{URI: uri(name)}, Password: password, Factory: factory, Within: l.phones.Do, Tap: u.tap,
		Queuing: true, // without it, a last packet that Idle has overtaken ends the next talker's request
	})
	l.must(err)
	u.off = sync.OnceValue(u.phone.Close)
	l.Cleanup(func() { _ = u.off() }) // the tests that care have looked
	u.Session = u.open()
	return u
}

func (u *user) open() *handset.Session {
	u.lab.Helper()
	session, err := u.phone.Open(u.lab.patience(), handset.Preferences{})
	u.lab.must(err)
	return session
}

func (u *user) tap(d handset.Datagram) {
	u.mu.Lock()
	defer u.mu.Unlock()
	const speechPacket = 12 + 160
	if d.To == kamailioAddress && !bytes.HasPrefix(d.Payload, []byte("SIP/")) && bytes.Contains(d.Payload, []byte("CSeq")) {
		u.requests[string(d.Payload)] = true
	} else if d.From.Port() != 5060 && d.To.Addr().IsPrivate() && len(d.Payload) == speechPacket {
		u.heard = append(u.heard, time.Now())
	}
}

func (u *user) signalled() int {
	u.mu.Lock()
	defer u.mu.Unlock()
	return len(u.requests)
}

func (u *user) arrivals() []time.Time {
	u.mu.Lock()
	defer u.mu.Unlock()
	return slices.Clone(u.heard)
}

// hears waits for more speech than can have been under way.
func (u *user) hears() {
	u.lab.Helper()
	before := len(u.arrivals())
	u.lab.await(u.name+" to hear speech", func() bool { return len(u.arrivals()) >= before+10 })
}

// sees waits for events, in any order. Losing a call or the session meanwhile fails the test.
func (u *user) sees(kinds ...handset.Kind) {
	u.lab.Helper()
	for ctx := u.lab.patience(); len(kinds) > 0; {
		switch event, err := u.phone.Next(ctx); {
		case err != nil:
			u.lab.Fatalf("%s waited in vain for: %s", u.name, handset.Event{Kind: kinds[0]})
		case slices.Contains(kinds, event.Kind):
			kinds = slices.DeleteFunc(kinds, func(kind handset.Kind) bool { return kind == event.Kind })
		case slices.Contains([]handset.Kind{handset.Ended, handset.Failed, handset.Closed, handset.Denied}, event.Kind):
			u.lab.Fatalf("%s: %s", u.name, event)
		}
	}
}

var longSpeech = make([]int16, 120*audio.Rate)

// calls leaves the caller in mid-burst.
func (u *user) calls(target sip.URI, callee *user) {
	u.lab.Helper()
	u.lab.must(u.Call(handset.Target{target}, longSpeech))
	u.sees(handset.Connected, handset.Granted)
	callee.sees(handset.Connected)
	callee.hears()
}

// yields ends a burst, and leaves the other in one.
func (u *user) yields(other *user) {
	u.lab.Helper()
	u.Release()
	u.sees(handset.Idle)
	other.sees(handset.Idle)
	u.lab.must(other.Press(longSpeech))
	other.sees(handset.Granted)
	u.hears()
}

// hangsUp ends a call of two.
func (u *user) hangsUp(other *user) {
	u.lab.Helper()
	u.lab.must(u.Leave(u.lab.patience()))
	u.sees(handset.Ended)
	other.sees(handset.Ended)
}

func (l *lab) conversation(caller, callee string) (*user, *user) {
	l.Helper()
	a, b := l.user(caller), l.user(callee)
	a.calls(uri(callee), b)
	return a, b
}
