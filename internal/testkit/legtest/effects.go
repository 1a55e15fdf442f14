package legtest

import (
	"cmp"
	"fmt"
	"slices"
	"strconv"
	"strings"

	"github.com/pocedge/pocedge/internal/edge/leg"
	"github.com/pocedge/pocedge/sip"
)

// Flush carries out the effects so far, and says each.
func (s *Stage) Flush() {
	for _, effect := range s.step.Effects() {
		s.carryOut(effect)
	}
}

func (s *Stage) carryOut(effect leg.Effect) {
	switch e := effect.(type) {
	case leg.Send:
		s.send(e)
	case leg.Cancel:
		s.cancel(e)
	case leg.Ack:
		var ack sip.Message
		if e.Answer != nil {
			ack.SetBody(e.Answer.Part())
		}
		s.Say("%s ACK%s", s.Label(&e.Dialog), s.content(&ack))
	case leg.Respond:
		s.respond(e.In, e.Response, e.Tag, "")
	case leg.Refuse:
		if s.Refuse(e.In, e.Err); e.Relayed {
			s.said[len(s.said)-1] += " (relayed)"
		}
	case leg.Accept:
		s.respond(e.In, e.Response, e.Tag, "").onAck = e.Leg
	case leg.Abandon:
		s.serverOf(e.In).onAck = nil
		s.Say("stop repeating 200")
	case leg.Listen:
		s.legs[e.Dialog] = e.Leg
		s.sayDialog("listen to", e.Leg, e.Dialog)
	case leg.Forget:
		delete(s.legs, e.Dialog)
		s.sayDialog("forget", e.Leg, e.Dialog)
	case leg.ExpectCancel:
		s.serverOf(e.In).onCancel = e.Leg
	case leg.ExpectPrack:
		s.pracks[e.ID] = e.Dialog
	case leg.ClosePorts:
		text := "close " + NameOf(e.Leg.Dialog.Flow.Remote.Addr()) + " ports"
		if e.Linger > 0 {
			text += " in " + e.Linger.String()
		}
		s.Say("%s", text)
	default:
		s.subject.CarryOut(effect)
	}
}

func (s *Stage) sayDialog(verb string, l *leg.Machine, id sip.DialogID) {
	if p := s.peerAt(l.Dialog.Flow); s.Shows("dialogs") && id.LocalTag != "" {
		p.join(id)
		s.Say("%s %s", verb, p.label(id))
	}
}

func (s *Stage) send(e leg.Send) {
	r, p := e.Request, s.peerAt(e.Request.Flow)
	if e.Out != nil {
		p.clients = append(p.clients, &client{Send: e, early: map[string]*sip.Dialog{}})
	}
	text := p.label(sip.DialogID{CallID: r.CallID, LocalTag: r.From.Tag(), RemoteTag: r.To.Tag()}) + " "
	if !r.InDialog() {
		p.dialogs, text = nil, p.name+" "
	} else if r.Method == sip.Invite {
		text += "re-"
	}
	text += string(r.Method) + s.content(&r.Message)
	for _, field := range [][2]string{{"URI", string(r.URI)}, {"From", string(r.From.URI)}, {"CSeq", fmt.Sprint(r.CSeq)}} {
		if s.Shows(field[0]) {
			text += " " + field[0] + "=" + field[1]
		}
	}
	s.Say("%s", text)
}

// cancel says nothing for a request that has had its final response.
func (s *Stage) cancel(e leg.Cancel) {
	for _, p := range s.peers {
		switch c := last(p.clients, func(c *client) bool { return c.Out == e.Out }); {
		case c == nil:
		case c.Request.Method != sip.Invite:
			s.t.Errorf("a CANCEL of %s", c.Request.Method)
		case e.After > 0:
			s.Say("%s CANCEL in %s", p.name, e.After)
		default:
			s.Say("%s CANCEL%s", p.name, s.content(&sip.Message{Headers: e.Reason}))
		}
	}
}

func (s *Stage) serverOf(in *leg.Inbound) *server {
	return last(s.peerAt(in.Request.Flow).servers, func(tx *server) bool { return tx.in == in })
}

// Refuse answers a request as the edge does when a machine returns an error.
func (s *Stage) Refuse(in *leg.Inbound, err error) {
	s.Flush()
	refusal, cause := sip.AsRefusal(err), ""
	res := sip.NewResponse(refusal.Status, slices.Clone(refusal.Headers)...)
	for i, h := range res.Headers {
		if seconds, err := strconv.Atoi(h.Value); h.Name == "Retry-After" && err == nil && seconds <= 10 {
			res.Headers[i].Value = "0..10" // chosen at random (RFC 3261 14.2)
		}
	}
	if s.Shows("cause") {
		cause = fmt.Sprintf(" %q", refusal.Cause)
	}
	s.respond(in, res, "", cause)
}

// respond names the method unless the response is to an INVITE, or to the request of this line.
func (s *Stage) respond(in *leg.Inbound, res *sip.Response, tag, note string) *server {
	r, p, tx := in.Request, s.peerAt(in.Request.Flow), s.serverOf(in)
	if tx.answered {
		s.t.Errorf("%d after the final response to %s", res.Status, r.Method)
	}
	if tx.answered = res.Status.Final(); !r.InDialog() && tag != "" {
		tx.tag = tag
		p.join(tx.dialog())
	}
	text, m := fmt.Sprint(p.label(tx.dialog()), " ", int(res.Status)), res.Message
	if r.Method != sip.Invite && tx != p.servers[len(p.servers)-1] {
		text += " " + string(r.Method)
	}
	m.Headers = slices.Clone(m.Headers)
	if i := slices.IndexFunc(m.Headers, func(h sip.Header) bool { return h.Name == "RSeq" }); i >= 0 {
		m.Headers[i].Value = p.join(tx.dialog()).countRSeq(m.Headers[i].Value)
	}
	s.Say("%s%s%s", text, s.content(&m), note)
	return tx
}

// countRSeq notes an RSeq, and returns what it would be had the dialog's first been 1.
func (d *dialog) countRSeq(rseq string) string {
	if !slices.Contains(d.rseqs, rseq) {
		d.rseqs = append(d.rseqs, rseq)
	}
	first, _ := strconv.Atoi(d.rseqs[0])
	n, _ := strconv.Atoi(rseq)
	return strconv.Itoa(n - first + 1)
}

// content is a message's body and the headers that are shown, each after a space.
func (s *Stage) content(m *sip.Message) (text string) {
	parts, _ := m.Parts()
	for _, part := range parts {
		text += " " + s.body(part)
	}
	for _, h := range m.Headers {
		if s.Shows(string(h.Name)) && (h.Value != "timer" || h.Name != "Require" || s.Shows("Session-Expires")) {
			text += " " + string(h.Name) + "=" + strings.NewReplacer(", ", ",", " ", "_").Replace(h.Value)
		}
	}
	if c := m.Contact; s.Shows("Contact") && c.User != "" {
		text += " Contact=<edge" + string(c.URIParams) + ">" + string(c.Params)
	}
	return text
}

func (s *Stage) body(part sip.Part) string {
	switch part.Type {
	case sip.TypeSDP:
	case sip.TypeResourceList:
		return "list"
	default:
		return "[" + strings.ReplaceAll(strings.TrimSpace(strings.TrimPrefix(string(part.Data), "SIP/2.0 ")), "\r\n", "|") + "]"
	}
	d, err := sip.ParseDescription(part.Data)
	if err != nil {
		s.t.Fatalf("%v in\n%s", err, part.Data)
	}
	for i, m := range d.Media {
		if m.Enabled() && (m.Addr != lineAddr(i) || d.ID == 0) {
			s.t.Errorf("the SDP lacks an origin, or the leg's own address on line %d:\n%s", i, part.Data)
		}
	}
	if s.Shows("version") {
		return fmt.Sprint(Words(d.Media), " v", d.Version)
	}
	return cmp.Or(Words(d.Media), "empty")
}
