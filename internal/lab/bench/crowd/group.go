package crowd

import (
	"bytes"
	"context"
	"fmt"
	"net/netip"
	"slices"
	"strconv"
	"sync"
	"time"

	"github.com/pocedge/pocedge/sip"
)

// Member is someone whom a controlling server invites.
type Member struct {
	User, Target sip.URI // for To, and for the request line
	Media, Floor uint16  // the server's ports for this member
}

// Outcome is what became of a member. Times count from the first INVITE, or from the first BYE.
type Outcome struct {
	Status       sip.Status // the first final answer, or 0
	Contradicted bool       // another final answer followed
	Repeats      int        // of the INVITE
	Media, Floor netip.AddrPort

	// Each needs both the server's 2xx and the word to the member's handset, and is 0 without.
	Connected, Released time.Duration
}

// GroupCall is a controlling server's call to many members at once.
type GroupCall struct {
	party  *Party
	local  netip.Addr
	peer   netip.AddrPort
	group  sip.URI
	token  string
	sentBy string
	start  time.Time

	mu        sync.Mutex
	legs      []leg
	releasing time.Duration // when the first BYE went
}

// leg is the server's dialog with one member.
type leg struct {
	Member
	invite, bye  transaction
	dialog       *route // nil until a 2xx
	media, floor netip.AddrPort
	joined, left time.Duration // when the handset was told
}

// route is how a request finds the far end: its Request-URI, and its To and Route lines.
type route struct{ target, lines string }

// NewGroupCall prepares the INVITEs, so that writing them is no part of the burst. The party
// takes the responses to this call until it makes the next.
func (p *Party) NewGroupCall(local netip.Addr, peer netip.AddrPort, group sip.URI, members []Member) *GroupCall {
	g := &GroupCall{party: p, local: local, peer: peer, group: group, token: sip.NewToken(), start: time.Now(), legs: make([]leg, len(members))}
	g.sentBy = netip.AddrPortFrom(local, p.sip.local.Port()).String()
	headers := fmt.Sprintf("Accept-Contact: *;+g.poc.talkburst;require;explicit\r\nP-Asserted-Identity: <%s;session=prearranged>\r\n"+
		"Referred-By: <sip:dispatcher@poc.example>\r\nContact: <sip:%s@%s;session=prearranged>;isfocus;+g.poc.talkburst\r\n"+
		"Content-Type: application/sdp\r\n", group, g.token, g.sentBy)
	for i, m := range members {
		to := route{string(m.Target), fmt.Sprintf("To: <%s>\r\n%s", m.User, headers)}
		g.legs[i] = leg{Member: m, invite: transaction{invite: true, request: g.text(i, sip.Invite, sip.Invite, to, description(local, m.Media, m.Floor))}}
	}
	p.group.Store(g)
	return g
}

// text writes a request to the i-th member, in the transaction of the method branch.
func (g *GroupCall) text(i int, method, branch sip.Method, to route, body string) []byte {
	callID, cseq := g.token+"."+strconv.Itoa(i), "1 "
	if method == sip.Bye {
		cseq = "2 "
	}
	return []byte(string(method) + " " + to.target + " SIP/2.0\r\nVia: SIP/2.0/UDP " + g.sentBy + ";branch=z9hG4bK" + callID + "." + string(branch) + ";rport\r\n" +
		"Max-Forwards: 70\r\nFrom: <" + string(g.group) + ">;tag=" + g.token + "\r\nCall-ID: " + callID + "\r\nCSeq: " + cseq + string(method) + "\r\n" +
		to.lines + "Content-Length: " + strconv.Itoa(len(body)) + "\r\n\r\n" + body)
}

// Invite sends every INVITE at once, and returns when each member is connected or refused, or timer B has run out.
func (g *GroupCall) Invite(ctx context.Context) error {
	g.mu.Lock()
	g.start = time.Now()
	g.mu.Unlock()
	return g.drive(ctx, func(l *leg) (*transaction, bool) {
		return &l.invite, l.invite.status != 0 && (!l.invite.status.Success() || l.joined > 0)
	})
}

// Release sends every BYE at once, also in dialogs that a 2xx began after a refusal. It returns
// when all are answered and their members told, or timer F has run out.
func (g *GroupCall) Release(ctx context.Context) error {
	g.mu.Lock()
	for i := range g.legs {
		g.prepareBye(i)
	}
	g.releasing = time.Since(g.start)
	g.mu.Unlock()
	return g.drive(ctx, func(l *leg) (*transaction, bool) {
		return &l.bye, l.dialog == nil || l.bye.status != 0 && (!l.bye.status.Success() || l.joined == 0 || l.left > 0)
	})
}

func (g *GroupCall) prepareBye(i int) {
	if l := &g.legs[i]; l.dialog != nil {
		l.bye.request = g.text(i, sip.Bye, sip.Bye, *l.dialog, "")
	}
}

// drive sends and repeats one request of each leg until all legs are done.
func (g *GroupCall) drive(ctx context.Context, state func(*leg) (_ *transaction, done bool)) error {
	var due [][]byte
	for deadline := time.Now().Add(waitTimeout); time.Now().Before(deadline); {
		finished := true
		g.mu.Lock()
		now := time.Since(g.start)
		for i := range g.legs {
			t, done := state(&g.legs[i])
			if finished = finished && done; t.due(now) {
				due = append(due, t.request)
			}
		}
		g.mu.Unlock()
		if finished {
			break
		}
		for _, request := range due {
			if err := g.party.sip.send(request, g.local, g.peer); err != nil {
				return err
			}
		}
		due = due[:0]
		select {
		case <-time.After(10 * time.Millisecond):
		case <-ctx.Done():
			return context.Cause(ctx)
		}
	}
	return nil
}

// Told notes that the i-th member's handset has heard of the call's beginning or end.
func (g *GroupCall) Told(i int, joined bool) {
	g.mu.Lock()
	defer g.mu.Unlock()
	when := &g.legs[i].left
	if joined {
		when = &g.legs[i].joined
	}
	if *when == 0 {
		*when = time.Since(g.start)
	}
}

// Outcomes returns what has become of each member so far.
func (g *GroupCall) Outcomes() []Outcome {
	g.mu.Lock()
	defer g.mu.Unlock()
	outcomes := make([]Outcome, len(g.legs))
	for i, l := range g.legs {
		o := Outcome{Status: l.invite.status, Contradicted: l.invite.contradicted || l.bye.contradicted, Repeats: max(l.invite.sends-1, 0), Media: l.media, Floor: l.floor}
		if l.invite.status.Success() && l.joined > 0 && l.media.IsValid() && l.floor.IsValid() {
			o.Connected = max(l.invite.answered, l.joined)
		}
		if l.bye.status.Success() && l.left > 0 {
			o.Released = max(l.bye.answered, l.left) - g.releasing
		}
		outcomes[i] = o
	}
	return outcomes
}

// take reports whether a message is a response in this call. It picks out the few fields that it
// needs, since a full parse would cost a good part of what the edge spends on a member.
func (g *GroupCall) take(message []byte) bool {
	const version = "SIP/2.0 "
	member, ours := bytes.CutPrefix(between(message, "\r\nCall-ID: ", "\r"), []byte(g.token+"."))
	if !ours || !bytes.HasPrefix(message, []byte(version)) {
		return false
	}
	i, err := strconv.Atoi(string(member))
	code, codeErr := strconv.Atoi(string(between(message, version, " ")))
	if err != nil || codeErr != nil || i < 0 || i >= len(g.legs) {
		return false
	}
	if ack := g.takeResponse(i, sip.Status(code), message); ack != nil {
		_ = g.party.sip.send(ack, g.local, g.peer) // the peer will repeat its response
	}
	return true
}

func (g *GroupCall) takeResponse(i int, status sip.Status, response []byte) (ack []byte) {
	g.mu.Lock()
	defer g.mu.Unlock()
	l, now := &g.legs[i], time.Since(g.start)
	if bytes.HasSuffix(between(response, "\r\nCSeq: ", "\r"), []byte(sip.Bye)) {
		l.bye.take(status, now)
		return nil
	}
	if l.invite.take(status, now); !status.Final() {
		return nil
	}
	to := "To: " + string(between(response, "\r\nTo: ", "\r")) + "\r\n"
	if !status.Success() {
		return g.text(i, sip.Ack, sip.Invite, route{string(l.Target), to}, "")
	}
	if l.dialog == nil {
		l.dialog = &route{string(between(between(response, "\r\nContact: ", "\r"), "<", ">")), to + routeLines(response)}
		l.media, l.floor = mediaLine(response, "\r\nm=audio "), mediaLine(response, "\r\nm=application ")
		if g.releasing > 0 {
			g.prepareBye(i)
		}
	}
	return g.text(i, sip.Ack, sip.Ack, *l.dialog, "")
}

// between returns what follows the first start up to end, or nothing.
func between(text []byte, start, end string) []byte {
	_, text, _ = bytes.Cut(text, []byte(start))
	text, _, _ = bytes.Cut(text, []byte(end))
	return text
}

// routeLines turns a response's Record-Route lines, of one entry each, into a client's Route lines.
func routeLines(response []byte) (lines string) {
	for _, rest := range slices.Backward(bytes.Split(response, []byte("\r\nRecord-Route: "))[1:]) {
		entry, _, _ := bytes.Cut(rest, []byte("\r"))
		lines += "Route: " + string(entry) + "\r\n"
	}
	return lines
}

// mediaLine returns where a line of an answer takes its media, or nothing if it is refused.
// Both relays have one address for all lines.
func mediaLine(response []byte, start string) netip.AddrPort {
	address, err := netip.ParseAddr(string(between(response, "\r\nc=IN IP4 ", "\r")))
	port, portErr := strconv.ParseUint(string(between(response, start, " ")), 10, 16)
	if err != nil || portErr != nil || port == 0 {
		return netip.AddrPort{}
	}
	return netip.AddrPortFrom(address, uint16(port))
}
