package sip

import (
	"slices"
	"strconv"
)

// Forward sends a copy of this INVITE over flow to its last hop, as a proxy that
// adds no Record-Route and so leaves the dialog's path (RFC 3261 section 16).
// handle is as for Send, and passes upstream what it wishes with Relay. A 2xx is
// not to be confirmed; its repeats are relayed. A CANCEL is the caller's to pass on.
func (s *ServerTx) Forward(uri URI, flow Flow, added Headers, handle func(*Response)) *ClientTx {
	r := *s.Request
	added = append(slices.Clip(added), Header{"Max-Forwards", strconv.Itoa(max(r.MaxForwards()-1, 0))})
	r.Headers = slices.Concat(added, r.Headers.except("Max-Forwards", "Route"))
	r.earlier = slices.Concat([]via{r.vias[0].stamped(r.Flow.Remote)}, r.vias[1:])
	r.URI, r.Flow = uri, flow
	c := s.agent.Send(&r, handle)
	c.upstream = s
	return c
}

// Relay passes on a response to the request that Forward sent, unless the final one has been sent.
func (s *ServerTx) Relay(res *Response) {
	if s.Answered() || res.Status == StatusTrying {
		return
	}
	s.status = res.Status
	s.send(s.relayed(res))
}

func (s *ServerTx) relayed(res *Response) encodedResponse {
	own := *res
	own.Headers = res.Headers.except("Record-Route") // echoed from the request
	return s.encode(&own, res.To.Tag())
}
