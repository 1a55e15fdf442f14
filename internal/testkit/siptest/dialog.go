package siptest

import (
	"fmt"
	"slices"
	"strings"

	"github.com/pocedge/pocedge/sip"
)

// Dialog numbers and addresses the requests of one Call-ID.
type Dialog struct {
	Peer          *Peer
	CallID        string
	Local, Remote sip.Address
	Target        sip.URI
	CSeq          uint32
}

// NewDialog starts a Call-ID from one URI to another.
func (p *Peer) NewDialog(from, to sip.URI) *Dialog {
	local := sip.Address{URI: from, Params: sip.Params(";tag=" + sip.NewToken())}
	return &Dialog{Peer: p, CallID: sip.NewToken(), Local: local, Remote: sip.Address{URI: to}, Target: to}
}

// Sent is a request that a peer sent.
type Sent struct {
	Text   string
	dialog *Dialog
	method sip.Method
	cseq   uint32
	branch string
}

// Send sends the dialog's next request. Headers are whole lines; Contact and
// Content-Type, for SDP, are added unless they are among them.
func (d *Dialog) Send(method sip.Method, body string, headers ...string) *Sent {
	d.CSeq++
	return d.send(method, d.CSeq, sip.NewToken(), body, headers)
}

func (d *Dialog) send(method sip.Method, cseq uint32, branch, body string, headers []string) *Sent {
	d.Peer.t.Helper()
	text := fmt.Sprintf("%s %s SIP/2.0\r\nVia: SIP/2.0/UDP %s;branch=z9hG4bK%s\r\nFrom: %s\r\nTo: %s\r\nCall-ID: %s\r\nCSeq: %d %s\r\n%s",
		method, d.Target, d.Peer.Addr(), branch, d.Local, d.Remote, d.CallID, cseq, method, d.Peer.rest(body, headers))
	d.Peer.send(text)
	return &Sent{Text: text, dialog: d, method: method, cseq: cseq, branch: branch}
}

func (p *Peer) rest(body string, headers []string) string {
	lacks := func(name string) bool {
		return !slices.ContainsFunc(headers, func(line string) bool { return strings.HasPrefix(line, name+":") })
	}
	if headers = slices.Clone(headers); lacks("Contact") {
		headers = append(headers, fmt.Sprintf("Contact: <sip:peer@%s>", p.Addr()))
	}
	if body != "" && lacks("Content-Type") {
		headers = append(headers, "Content-Type: application/sdp")
	}
	return fmt.Sprintf("%s\r\nContent-Length: %d\r\n\r\n%s", strings.Join(headers, "\r\n"), len(body), body)
}

func (s *Sent) answers(m *Message) bool {
	return m.CallID == s.dialog.CallID && m.CSeq == s.cseq && m.Method == s.method && m.Status != 0
}

// Progress waits for a provisional response.
func (s *Sent) Progress(status sip.Status) *Message {
	s.dialog.Peer.t.Helper()
	return s.dialog.Peer.Await(func(m *Message) bool { return s.answers(m) && m.Status == status })
}

// Final waits for the final response. A 2xx confirms the dialog, and an INVITE's refusal is acknowledged.
func (s *Sent) Final() *Message {
	d := s.dialog
	d.Peer.t.Helper()
	m := d.Peer.Await(func(m *Message) bool { return s.answers(m) && m.Status.Final() })
	if contact, ok := m.Headers.Address("Contact"); ok && m.Status.Success() && s.method != sip.Register {
		d.Remote, d.Target = m.To, contact.URI
	}
	if s.method == sip.Invite && !m.Status.Success() {
		refused := *d
		refused.Remote = m.To
		refused.send(sip.Ack, s.cseq, s.branch, "", nil)
	}
	return m
}

// Gets is Final, and fails the test on any other status.
func (s *Sent) Gets(status sip.Status) *Message {
	s.dialog.Peer.t.Helper()
	m := s.Final()
	if m.Status != status {
		s.dialog.Peer.t.Fatalf("want %s, got:\n%s", status, m.Text)
	}
	return m
}

// Ack confirms the 2xx to an INVITE.
func (s *Sent) Ack(body string) { s.dialog.send(sip.Ack, s.cseq, sip.NewToken(), body, nil) }

// Confirm waits for an INVITE's 200 and acknowledges it.
func (s *Sent) Confirm() *Message {
	s.dialog.Peer.t.Helper()
	defer s.Ack("")
	return s.Gets(sip.StatusOK)
}

// Repeat sends the request again.
func (s *Sent) Repeat() { s.dialog.Peer.send(s.Text) }

// Cancel withdraws an INVITE.
func (s *Sent) Cancel(headers ...string) *Sent {
	return s.dialog.send(sip.Cancel, s.cseq, s.branch, "", headers)
}

// Early returns the dialog that a provisional response to an INVITE makes.
func (s *Sent) Early(m *Message) *Dialog {
	early := *s.dialog
	contact, _ := m.Headers.Address("Contact")
	early.Remote, early.Target = m.To, contact.URI
	return &early
}

// Reply answers a request, and returns the dialog that it belongs to or makes.
func (m *Message) Reply(status sip.Status, body string, headers ...string) *Dialog {
	m.peer.t.Helper()
	return m.ReplyAs("peer", status, body, headers...)
}

// ReplyAs is Reply with a choice of To tag, for forks.
func (m *Message) ReplyAs(tag string, status sip.Status, body string, headers ...string) *Dialog {
	m.peer.t.Helper()
	to, vias := m.To, ""
	if to.Tag() == "" {
		to.Params = to.Params.With("tag", tag)
	}
	for line := range strings.Lines(m.Text) {
		if strings.HasPrefix(line, "Via:") {
			vias += line
		}
	}
	m.peer.send(fmt.Sprintf("SIP/2.0 %s\r\n%sFrom: %s\r\nTo: %s\r\nCall-ID: %s\r\nCSeq: %d %s\r\n%s",
		status, vias, m.From, to, m.CallID, m.CSeq, m.Method, m.peer.rest(body, headers)))
	contact, _ := m.Headers.Address("Contact")
	return &Dialog{Peer: m.peer, CallID: m.CallID, Local: to, Remote: m.From, Target: contact.URI}
}

// OK answers a request with a bare 200.
func (m *Message) OK() { m.Reply(sip.StatusOK, "") }
