package sip

import (
	"bytes"
	"net/netip"
	"time"
)

// When datagrams come faster than they can even be parsed and refused, a BYE or an emergency call would wait behind
// all the others. An inbox that has fallen behind therefore puts ordinary new requests aside, and drops the oldest.

const (
	// An inbox is behind when a crowd waits, and its first for longer than this.
	behindAfter = 100 * time.Millisecond
	// maxAside is how long a request may stay aside. It has had no response, so its sender is repeating it anyway.
	maxAside = 2 * time.Second
	// One datagram in asideShare is taken from those, so that a flood of the others cannot starve them.
	asideShare = 8
)

// datagrams is a queue that knows its size in bytes.
type datagrams struct {
	list []datagram
	size int
}

func (q *datagrams) push(d datagram) {
	q.list, q.size = append(q.list, d), q.size+len(d.data)+datagramOverhead
}

func (q *datagrams) pop() datagram {
	d := q.list[0]
	q.list[0], q.size = datagram{}, q.size-len(d.data)-datagramOverhead
	if q.list = q.list[1:]; len(q.list) == 0 {
		q.list = nil
	}
	return d
}

// triage returns the queue to take the next datagram from, which is empty if there is none.
func (in *inbox) triage() *datagrams {
	a, waiting, aside := in.agent, &in.waiting, &in.aside
	if len(aside.list) == 0 && len(waiting.list) < crowd {
		return waiting
	}
	now := a.loop.elapsed()
	if len(aside.list) > 0 || now-waiting.list[0].arrived > behindAfter {
		for len(waiting.list) > 0 && a.canWait(waiting.list[0].data, waiting.list[0].from.Addr()) {
			aside.push(waiting.pop())
		}
	}
	for len(aside.list) > 0 && (aside.size > maxInbox || now-aside.list[0].arrived > maxAside) {
		aside.pop()
		a.loop.noteHandled()
		a.drop(DropOverload)
	}
	if in.taken++; len(aside.list) > 0 && (len(waiting.list) == 0 || in.taken%asideShare == 0) {
		return aside
	}
	return waiting
}

// canWait guesses at a glance whether a datagram is a request outside any dialog. A CANCEL is,
// and so keeps its place behind its INVITE. A trusted source's probe or emergency cannot wait.
func (a *Agent) canWait(data []byte, source netip.Addr) bool {
	trusted := func() bool { return a.config.Trusts != nil && a.config.Trusts(source) }
	if bytes.HasPrefix(data, []byte("SIP/")) || bytes.HasPrefix(data, []byte("OPTIONS ")) && trusted() {
		return false
	}
	for line := range bytes.Lines(data) {
		if isBlank(line) {
			break
		}
		switch name, value, _ := bytes.Cut(line, []byte(":")); {
		case bytes.EqualFold(name, []byte("To")), bytes.EqualFold(name, []byte("t")):
			if bytes.Contains(value, []byte("tag=")) {
				return false
			}
		case bytes.EqualFold(name, []byte("Resource-Priority")) && trusted():
			return false
		}
	}
	return true
}
