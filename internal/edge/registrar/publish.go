package registrar

import (
	"slices"
	"time"

	"github.com/pocedge/pocedge/internal/edge/admission"
	"github.com/pocedge/pocedge/sip"
)

// Publication is the poc-settings of one of a user's devices (RFC 3903, RFC 4354).
type Publication struct {
	Settings sip.Settings
	Tag      string // empty if there is none
	Expires  time.Time
	Flow     sip.Flow `json:",omitzero"` // unless it came through a proxy
}

// publications returns a user's publications in the order in which they last changed. The last one holds.
func (rec *Record) publications() []Publication {
	if rec.Publication.Tag == "" {
		return nil
	}
	return append(slices.Clone(rec.EarlierPublications), rec.Publication)
}

// keepPublications keeps those that have not expired, of as many devices as may register.
func (rec *Record) keepPublications(all []Publication, now time.Time) {
	all = slices.DeleteFunc(all, func(p Publication) bool { return !p.Expires.After(now) })
	rec.Publication, rec.EarlierPublications = Publication{}, nil
	if last := len(all) - 1; last >= 0 {
		rec.Publication, rec.EarlierPublications = all[last], slices.Clone(all[max(0, len(all)-maxBindings):last])
	}
}

// Settings returns those that hold: the latest published, or else defaults.
func (rec *Record) Settings(defaults sip.Settings) sip.Settings {
	if rec.Publication.Tag == "" {
		return defaults
	}
	return rec.Publication.Settings
}

// Publish applies a PUBLISH and returns its 200. owner says that the Request-URI names the
// user who sent it, or the factory. On an error, which is a refusal, nothing changes.
func (rec *Record) Publish(now time.Time, r *sip.Request, owner bool, defaults sip.Settings) (*sip.Response, error) {
	if event, _ := r.Headers.Token("Event"); event != "poc-settings" {
		return nil, sip.Refuse(sip.StatusBadEvent, "only poc-settings can be published").With("Allow-Events", "poc-settings")
	}
	if !owner {
		return nil, admission.ErrNotOwner
	}
	if len(r.Headers.List("SIP-If-Match")) > 1 {
		return nil, sip.Refuse(sip.StatusBadRequest, "SIP-If-Match takes one entity tag")
	}
	tag, all := r.Headers.Get("SIP-If-Match"), rec.publications()
	matched := slices.IndexFunc(all, func(p Publication) bool { return p.Tag == tag })
	if tag != "" && matched < 0 {
		return nil, sip.Refuse(sip.StatusConditionFailed, "no publication has that entity tag")
	}
	lifetime := expiry(r.Headers.Get("Expires"))
	next := Publication{Tag: sip.NewToken(), Expires: now.Add(lifetime)}
	if r.Direct() {
		next.Flow = r.Flow
	}
	document, err := r.Part(sip.TypeSettings)
	switch {
	case err != nil:
	case document != nil:
		next.Settings, err = sip.ParseSettings(document.Data, defaults)
	case len(r.Body) > 0:
		err = sip.Refuse(sip.StatusUnsupportedMediaType, "the body is not poc-settings").With("Accept", string(sip.TypeSettings))
	case tag == "":
		err = sip.Refuse(sip.StatusBadRequest, "a PUBLISH needs a body or SIP-If-Match")
	}
	if err != nil {
		return nil, err
	}
	if document == nil { // a refresh is no change, so it keeps its place
		next.Settings = all[matched].Settings
		all[matched] = next
	} else { // a device that has forgotten its tag is known by its flow
		all = append(slices.DeleteFunc(all, func(p Publication) bool { return p.Tag == tag || tag == "" && p.Flow.Valid() && p.Flow == next.Flow }), next)
	}
	rec.keepPublications(all, now)
	return sip.NewResponse(sip.StatusOK, sip.Header{Name: "SIP-ETag", Value: next.Tag}, sip.Header{Name: "Expires", Value: seconds(lifetime)}), nil
}
