package sip

import (
	"cmp"
	"net/netip"
	"strconv"
	"strings"
)

const defaultMaxForwards = 70

// wire is a message being written. No text can end its line early.
type wire []byte

func newWire(m *Message) wire { return make(wire, 0, 448+56*len(m.Headers)+len(m.Body)) }

func (w *wire) line(parts ...string) {
	for _, part := range parts {
		*w = append(*w, oneLine(part)...)
	}
	*w = append(*w, "\r\n"...)
}

func (w *wire) header(name HeaderName, value string) { w.line(string(name), ": ", value) }

func (w *wire) address(name HeaderName, a Address) {
	if a.Name == "" {
		w.line(string(name), ": <", string(a.URI), ">", string(a.Params))
	} else {
		w.header(name, a.String())
	}
}

func (w *wire) via(v via) { w.line("Via: SIP/2.0/", v.transport, " ", v.sentBy, string(v.params)) }

// encodeRequest writes a request that has its Via.
func (a *Agent) encodeRequest(r *Request) []byte {
	w := newWire(&r.Message)
	w.line(string(r.Method), " ", string(r.URI), " SIP/2.0")
	w.via(r.vias[0])
	for _, hop := range r.earlier {
		w.via(hop)
	}
	if r.Headers.Get("Max-Forwards") == "" {
		w.header("Max-Forwards", strconv.Itoa(defaultMaxForwards))
	}
	w.address("From", r.From)
	w.address("To", r.To)
	w.header("Call-ID", r.CallID)
	w.line("CSeq: ", strconv.FormatUint(uint64(r.CSeq), 10), " ", string(r.Method))
	return a.finish(w, &r.Message, r.Flow, "User-Agent")
}

// encodedResponse is a response as it is sent.
type encodedResponse struct {
	status Status
	data   []byte
	tag    string // that was added to To
	// data[echoStart:echoEnd] are the lines that come from the request.
	echoStart, echoEnd int
}

// answer is a response without the lines that a repeat of its request brings along again:
// the status line, a line with the tag that was added to To, and the rest. Empty is none.
type answer string

func (e encodedResponse) answer() answer {
	return answer(string(e.data[:e.echoStart]) + e.tag + "\n" + string(e.data[e.echoEnd:]))
}

// encodeAgain writes the response that an earlier copy of the request got.
func (s *ServerTx) encodeAgain(earlier answer) []byte {
	statusLine, rest, _ := strings.Cut(string(earlier), "\r\n")
	tag, rest, _ := strings.Cut(rest, "\n")
	code, _ := strconv.Atoi(statusLine[len("SIP/2.0 "):][:3])
	w := make(wire, 0, 512+len(earlier))
	w.line(statusLine)
	w.echo(s, Status(code), tag)
	return append(w, rest...)
}

// encode writes a response. The To tag is the transaction's own unless another is given.
func (s *ServerTx) encode(res *Response, tag string) encodedResponse {
	w, e := newWire(&res.Message), encodedResponse{status: res.Status}
	w.line("SIP/2.0 ", strconv.Itoa(int(res.Status)), " ", cmp.Or(res.Reason, res.Status.reason()))
	e.echoStart = len(w)
	w.echo(s, res.Status, tag)
	if e.echoEnd = len(w); s.initial {
		e.tag = cmp.Or(tag, s.localTag())
	}
	e.data = s.agent.finish(w, &res.Message, s.Request.Flow, "Server")
	return e
}

// echo writes the lines that a response takes from its request.
func (w *wire) echo(s *ServerTx, status Status, tag string) {
	r := s.Request
	w.via(r.vias[0].stamped(r.Flow.Remote))
	for _, hop := range r.vias[1:] {
		w.via(hop)
	}
	if status > StatusTrying && status < 300 {
		for _, header := range r.Headers.Only("Record-Route") {
			w.header(header.Name, header.Value)
		}
	}
	for _, header := range s.echo {
		if header.Name == "To" && s.initial && status != StatusTrying {
			w.line("To: ", header.Value, ";tag=", cmp.Or(tag, s.localTag()))
		} else {
			w.header(header.Name, header.Value)
		}
	}
}

func (a *Agent) finish(w wire, m *Message, flow Flow, productHeader HeaderName) []byte {
	if m.Contact.User != "" {
		w.line("Contact: <", string(a.contactURI(m.Contact, flow)), ">", string(m.Contact.Params))
	}
	for _, header := range m.Headers {
		w.header(header.Name, header.Value)
	}
	if a.config.Product != "" && m.Headers.Get(productHeader) == "" {
		w.header(productHeader, a.config.Product)
	}
	w.header("Content-Length", strconv.Itoa(len(m.Body)))
	w.line()
	return append(w, m.Body...)
}

// contactURI returns the URI at which the peer on flow reaches this agent.
func (a *Agent) contactURI(c Contact, flow Flow) URI {
	transport := ""
	if flow.Transport != UDP {
		transport = ";transport=" + string(flow.Transport)
	}
	return URI("sip:" + c.User + "@" + a.advertised(flow.Local).String() + transport + string(c.URIParams))
}

func (a *Agent) advertised(local netip.AddrPort) netip.AddrPort {
	if public, ok := a.config.Advertise[local.Addr()]; ok {
		return netip.AddrPortFrom(public, local.Port())
	}
	return local
}
