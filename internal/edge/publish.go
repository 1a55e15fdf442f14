package edge

import (
	"time"

	"github.com/pocedge/pocedge/sip"
)

// publication is a user's latest poc-settings (RFC 3903, RFC 4354).
type publication struct {
	Settings sip.Settings
	Tag      string // empty if there is none
	Expires  time.Time
}

func (u *user) publish(tx *sip.ServerTx) error {
	e, r := u.edge, tx.Request
	if event, _ := r.Headers.Token("Event"); event != "poc-settings" {
		return sip.Refuse(sip.StatusBadEvent, "only poc-settings can be published").With("Allow-Events", "poc-settings")
	}
	if r.URI.AOR() != u.id && e.inDomain(r.URI, r).AOR() != u.id && !e.isFactory(r) {
		return errNotOwner
	}
	tag := r.Headers.Get("SIP-If-Match")
	if tag != "" && tag != u.Publication.Tag {
		return sip.Refuse(sip.StatusConditionFailed, "no publication has that entity tag")
	}
	document, err := r.Part(sip.TypeSettings)
	settings := u.Publication.Settings
	switch {
	case err != nil:
	case document != nil:
		settings, err = sip.ParseSettings(document.Data, e.defaultSettings())
	case len(r.Body) > 0:
		err = sip.Refuse(sip.StatusUnsupportedMediaType, "the body is not poc-settings").With("Accept", string(sip.TypeSettings))
	case tag == "":
		err = sip.Refuse(sip.StatusBadRequest, "a PUBLISH needs a body or SIP-If-Match")
	}
	if err != nil {
		return err
	}
	lifetime := expiry(r.Headers.Get("Expires"))
	u.Publication = publication{Settings: settings, Tag: sip.NewToken(), Expires: e.loop.Now().Add(lifetime)}
	tx.Respond(sip.NewResponse(sip.StatusOK, sip.Header{Name: "SIP-ETag", Value: u.Publication.Tag}, sip.Header{Name: "Expires", Value: seconds(lifetime)}))
	return nil
}
