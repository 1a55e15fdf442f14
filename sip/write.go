package sip

import (
	"bytes"
	"cmp"
	"fmt"
	"strconv"
	"strings"

	sipgo "github.com/emiago/sipgo/sip"
)

const defaultMaxForwards = 70

// wireRequest builds the request that sipgo sends and, for a refused INVITE,
// derives the ACK from. Via must be set.
func (a *Agent) wireRequest(r *Request) *sipgo.Request {
	wire := sipgo.NewRequest(sipgo.RequestMethod(r.Method), verbatim(r.URI))
	wire.SetTransport(r.Flow.Transport.viaName())
	addHeader(wire, "Via", r.vias[0].String())
	for _, hop := range r.earlier {
		addHeader(wire, "Via", hop.String())
	}
	if r.Headers.Get("Max-Forwards") == "" {
		addHeader(wire, "Max-Forwards", strconv.Itoa(defaultMaxForwards))
	}
	from, callID := wireTo(r.From).AsFrom(), sipgo.CallIDHeader(oneLine(r.CallID))
	wire.AppendHeader(&from)
	wire.AppendHeader(wireTo(r.To))
	wire.AppendHeader(&callID)
	wire.AppendHeader(&sipgo.CSeqHeader{SeqNo: r.CSeq, MethodName: wire.Method})
	a.finish(wire, &r.Message, r.Flow, "User-Agent")
	return wire
}

// wireResponse builds a response from the lines that it echoes of its request.
func (a *Agent) wireResponse(res *Response, echo Headers, flow Flow) *sipgo.Response {
	wire := sipgo.NewResponse(int(res.Status), oneLine(cmp.Or(res.Reason, res.Status.reason())))
	for _, header := range echo {
		addHeader(wire, header.Name, header.Value)
	}
	a.finish(wire, &res.Message, flow, "Server")
	return wire
}

func (a *Agent) finish(wire sipgo.Message, m *Message, flow Flow, productHeader HeaderName) {
	if m.Contact.User != "" {
		addHeader(wire, "Contact", Address{URI: a.ContactURI(m.Contact, flow), Params: m.Contact.Params}.String())
	}
	for _, header := range m.Headers {
		addHeader(wire, header.Name, header.Value)
	}
	if a.config.Product != "" && m.Headers.Get(productHeader) == "" {
		addHeader(wire, productHeader, a.config.Product)
	}
	wire.SetBody(m.Body)
}

// ContactURI returns the URI at which the peer on flow reaches this agent. It
// may be called from any goroutine.
func (a *Agent) ContactURI(c Contact, flow Flow) URI {
	transport := ""
	if flow.Transport != UDP {
		transport = ";transport=" + string(flow.Transport)
	}
	return URI(fmt.Sprintf("sip:%s@%s%s%s", c.User, a.advertised(flow.Local), transport, c.URIParams))
}

func addHeader(wire sipgo.Message, name HeaderName, value string) {
	wire.AppendHeader(sipgo.NewHeader(string(name), oneLine(value)))
}

func wireTo(a Address) *sipgo.ToHeader {
	to := &sipgo.ToHeader{DisplayName: quoteEscaper.Replace(oneLine(a.Name)), Address: verbatim(a.URI)}
	if a.Params != "" { // as one name, so that sipgo does not quote the values again
		to.Params = sipgo.HeaderParams{{K: oneLine(strings.TrimPrefix(string(a.Params), ";"))}}
	}
	return to
}

// verbatim returns a sipgo URI that is written exactly as u. sipgo keeps the
// text only for schemes that it does not know.
func verbatim(u URI) (wire sipgo.Uri) {
	scheme, rest, _ := strings.Cut(oneLine(string(u)), ":")
	_ = sipgo.ParseUri("opaque:"+rest, &wire) // cannot fail for an unknown scheme
	wire.Scheme = scheme
	return wire
}

func encode(wire sipgo.Message) []byte {
	buffer := bytes.NewBuffer(make([]byte, 0, 768+len(wire.Body())))
	wire.StringWrite(buffer)
	return buffer.Bytes()
}
