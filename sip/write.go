package sip

import (
	"cmp"
	"net/netip"
	"strconv"
)

const defaultMaxForwards = 70

// wire is a message being written. No text can end its line early.
type wire []byte

func newWire(m *Message) wire { return make(wire, 0, 640+len(m.Body)) }

func (w *wire) line(parts ...string) {
	for _, part := range parts {
		*w = append(*w, oneLine(part)...)
	}
	*w = append(*w, "\r\n"...)
}

func (w *wire) header(name HeaderName, value string) { w.line(string(name), ": ", value) }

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
	w.header("From", r.From.String())
	w.header("To", r.To.String())
	w.header("Call-ID", r.CallID)
	w.line("CSeq: ", strconv.FormatUint(uint64(r.CSeq), 10), " ", string(r.Method))
	return a.finish(w, &r.Message, r.Flow, "User-Agent")
}

// encode writes a response. The To tag is the transaction's own unless another is given.
func (s *ServerTx) encode(res *Response, tag string) []byte {
	r, w := s.Request, newWire(&res.Message)
	w.line("SIP/2.0 ", strconv.Itoa(int(res.Status)), " ", cmp.Or(res.Reason, res.Status.reason()))
	w.via(r.vias[0].stamped(r.Flow.Remote))
	for _, hop := range r.vias[1:] {
		w.via(hop)
	}
	if res.Status > StatusTrying && res.Status < 300 {
		for _, header := range r.Headers.Only("Record-Route") {
			w.header(header.Name, header.Value)
		}
	}
	for _, header := range s.echo {
		if header.Name == "To" && s.initial && res.Status != StatusTrying {
			w.line("To: ", header.Value, ";tag=", cmp.Or(tag, s.localTag()))
		} else {
			w.header(header.Name, header.Value)
		}
	}
	return s.agent.finish(w, &res.Message, r.Flow, "Server")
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
