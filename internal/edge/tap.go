package edge

import "github.com/pocedge/pocedge/sip"

// tap sees every SIP message of the side, on any goroutine.
func (s *side) tap(flow sip.Flow, sent bool, data []byte) {
	s.edge.log.Debug("message", "side", s.name, "peer", flow.Remote, "sent", sent, "bytes", len(data))
}
