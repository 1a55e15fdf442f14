package demo

import (
	"bytes"
	"fmt"
	"net/netip"
	"slices"
	"sync"
	"time"

	"github.com/pion/rtp"

	"github.com/pocedge/pocedge/internal/observe/capture"
	"github.com/pocedge/pocedge/internal/observe/ladder"
	"github.com/pocedge/pocedge/sip"
	"github.com/pocedge/pocedge/tbcp"
)

// settle is how long a row waits for its other half, from the far side of the edge.
const settle = 300 * time.Millisecond

// wire turns what the taps of handsets and controller see into the ladder's
// rows. Every datagram has the edge at one end and one of them at the other.
type wire struct {
	columns map[netip.Addr]column

	mu        sync.Mutex
	datagrams []capture.Datagram
	rows      []*row            // not drawn yet
	entering  map[string][]*row // by content: taken in by the edge, and not seen to come out
	requests  map[string]*row   // by transaction
	lost      map[string]bool   // by destination and content
	primary   map[netip.AddrPort]bool
	talkers   map[uint32]string // by SSRC
	spoken    map[speechAt]int
	heard     map[speechAt][]uint32 // the timestamps that have reached a handset
	announced [len(roles)]sip.URI   // by each handset's latest Taken
}

// speechAt is a talker's speech where one of the parts sends or hears it.
type speechAt struct {
	talker string
	part   column
}

func newWire(n *network) *wire {
	w := &wire{
		columns:  map[netip.Addr]column{n.access.Addr(): edgeColumn, n.core.Addr(): edgeColumn, n.focus.Addr(): controllerColumn},
		entering: map[string][]*row{}, requests: map[string]*row{}, lost: map[string]bool{},
		primary: map[netip.AddrPort]bool{}, talkers: map[uint32]string{}, spoken: map[speechAt]int{}, heard: map[speechAt][]uint32{},
	}
	for i, addr := range n.handsetAddrs {
		w.columns[addr] = column(i)
	}
	return w
}

// seen returns the datagrams so far. A transaction's timer may still be adding to them.
func (w *wire) seen() []capture.Datagram {
	w.mu.Lock()
	defer w.mu.Unlock()
	return slices.Clone(w.datagrams)
}

func (w *wire) heading(title string) {
	w.mu.Lock()
	defer w.mu.Unlock()
	w.rows = append(w.rows, &row{at: time.Now(), kind: headingRow, label: title})
}

// countSpeech returns a count, from now on, of the talker's packets that sender puts on the core side.
func (w *wire) countSpeech(talker string, sender column) func() int {
	return w.fromNow(func() int { return w.spoken[speechAt{talker, sender}] })
}

// countHeard returns a count, from now on, of the talker's packets that reach a handset.
func (w *wire) countHeard(talker string, listener column) func() int {
	return w.fromNow(func() int { return len(w.heard[speechAt{talker, listener}]) })
}

func (w *wire) fromNow(count func() int) func() int {
	total := func() int {
		w.mu.Lock()
		defer w.mu.Unlock()
		return count()
	}
	before := total()
	return func() int { return total() - before }
}

func (w *wire) reached(listener column, talker string, timestamp uint32) bool {
	w.mu.Lock()
	defer w.mu.Unlock()
	return slices.Contains(w.heard[speechAt{talker, listener}], timestamp)
}

func (w *wire) announcedTo(listener column) sip.URI {
	w.mu.Lock()
	defer w.mu.Unlock()
	return w.announced[listener]
}

// see is the tap.
func (w *wire) see(from, to netip.AddrPort, payload []byte, lost bool) {
	w.mu.Lock()
	defer w.mu.Unlock()
	d := capture.Datagram{At: time.Now(), From: from, To: to, Payload: bytes.Clone(payload)}
	w.datagrams = append(w.datagrams, d)
	r := &row{at: d.At, from: w.columns[from.Addr()], to: w.columns[to.Addr()], lost: lost, primary: w.primary[from] || w.primary[to]}
	var packet rtp.Packet
	if _, message, err := tbcp.Unmarshal(payload); err == nil {
		w.seeFloor(r, d, message)
	} else if request, response, err := sip.Parse(payload); err == nil {
		w.seeSIP(r, request, response)
	} else if packet.Unmarshal(payload) == nil && !isRTCP(payload) && len(packet.Payload) > 0 {
		w.seeSpeech(r, &packet)
	}
}

// isRTCP follows RFC 5761 section 4.
func isRTCP(packet []byte) bool { return packet[1] >= 192 && packet[1] <= 223 }

func (w *wire) seeFloor(r *row, d capture.Datagram, message tbcp.Message) {
	r.kind, r.label = floorRow, ladder.FloorLabel(message)
	copyOf := d.To.String() + string(d.Payload)
	if w.lost[copyOf] {
		r.label = message.Type().String() + ", repeated"
	}
	w.lost[copyOf] = r.lost
	if taken, ok := message.(tbcp.Taken); ok && r.to < edgeColumn {
		w.announced[r.to] = sip.URI(taken.URI)
	}
	w.relay(r, string(d.Payload))
}

func (w *wire) seeSpeech(r *row, packet *rtp.Packet) {
	switch {
	case r.from < edgeColumn:
		w.talkers[packet.SSRC] = roles[r.from].name
	case r.to >= edgeColumn:
		w.spoken[speechAt{w.talkers[packet.SSRC], r.from}]++
	default:
		at := speechAt{w.talkers[packet.SSRC], r.to}
		w.heard[at] = append(w.heard[at], packet.Timestamp)
	}
	r.kind, r.label, r.begins = speechRow, w.talkers[packet.SSRC]+"'s speech", packet.Marker
	w.relay(r, fmt.Sprint(packet.SSRC, packet.Timestamp))
}

// relay joins what leaves the edge to the row in which the same content went in on
// the other side. The row stands where the handset sent or received it.
func (w *wire) relay(r *row, content string) {
	key := fmt.Sprint(r.from < r.to, content)
	waiting := slices.DeleteFunc(w.entering[key], func(entered *row) bool { return entered.drawn })
	switch {
	case r.to == edgeColumn:
		w.entering[key], w.rows = append(waiting, r), append(w.rows, r)
	case len(waiting) > 0:
		entered := waiting[0]
		entered.to, entered.lost = r.to, r.lost
		entered.begins, entered.primary = entered.begins || r.begins, entered.primary || r.primary
		if w.entering[key] = waiting[1:]; entered.from == controllerColumn {
			entered.at = r.at
			w.rows = append(slices.DeleteFunc(w.rows, func(other *row) bool { return other == entered }), entered)
		}
	default:
		w.entering[key], w.rows = nil, append(w.rows, r)
	}
}

// seeSIP gives each request one row, which its final response completes.
func (w *wire) seeSIP(r *row, request *sip.Request, response *sip.Response) {
	transaction := func(m *sip.Message) string { return fmt.Sprint(m.CallID, m.From.Tag(), m.CSeq, m.Method) }
	if response != nil {
		if asked := w.requests[transaction(&response.Message)]; asked != nil && asked.unanswered && response.Status.Final() {
			asked.label, asked.unanswered = fmt.Sprint(asked.label, " · ", int(response.Status)), false
		}
		return
	}
	if request.Method == sip.Ack || w.requests[transaction(&request.Message)] != nil {
		return
	}
	offer, _ := request.Description() // without one there is nothing to learn
	if offer != nil && slices.ContainsFunc(offer.Media, func(m sip.Media) bool { return m.Parameters.Get("poc_sess_priority") == "1" }) {
		r.primary = true
		for _, m := range offer.Media {
			w.primary[m.Addr] = true
		}
	}
	r.kind, r.label, r.unanswered = sipRow, requestLabel(request, r.from, r.to), true
	w.requests[transaction(&request.Message)], w.rows = r, append(w.rows, r)
}

// draw keeps the ladder up to date until stop is called.
func (w *wire) draw(l *diagram) (stop func()) {
	stopping, stopped := make(chan struct{}), make(chan struct{})
	go func() {
		defer close(stopped)
		l.open()
		for last := false; !last; {
			select {
			case <-stopping:
				last = true
			case <-time.After(settle / 3):
			}
			for _, r := range w.settled(last) {
				l.add(r)
			}
		}
	}()
	return func() {
		close(stopping)
		<-stopped
	}
}

// settled takes out the rows that will not change any more, or all of them.
func (w *wire) settled(all bool) (rows []row) {
	w.mu.Lock()
	defer w.mu.Unlock()
	for ; len(w.rows) > 0; w.rows = w.rows[1:] {
		r := w.rows[0]
		if !all && (r.unanswered || time.Since(r.at) < settle) {
			break
		}
		r.drawn = true
		rows = append(rows, *r)
	}
	return rows
}
