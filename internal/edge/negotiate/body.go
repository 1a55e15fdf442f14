package negotiate

import (
	"slices"
	"strings"

	"github.com/pocedge/pocedge/sip"
)

// OfferIn returns the SDP of a request whose body has no other use, or nil. Parts that are optional are ignored (RFC 3261 20.11).
func OfferIn(m *sip.Message) (*sip.Description, error) {
	offer, err := m.Description()
	if offer != nil || err != nil {
		return offer, err
	}
	parts, _ := m.Parts() // they have just been read
	if slices.ContainsFunc(parts, func(p sip.Part) bool {
		return !strings.EqualFold(sip.Params(p.Disposition).Get("handling"), "optional")
	}) {
		return nil, sip.Refuse(sip.StatusUnsupportedMediaType, "the body holds no SDP").With("Accept", "application/sdp, multipart/mixed")
	}
	return nil, nil
}

// HasSDP reports whether a message has an SDP part, usable or not.
func HasSDP(m *sip.Message) bool {
	part, _ := m.Part(sip.TypeSDP)
	return part != nil
}
