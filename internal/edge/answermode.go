package edge

import "github.com/pocedge/pocedge/sip"

// answerMode is how a handset is to take a call.
type answerMode uint8

const (
	automatic answerMode = iota
	manual
	overridden // automatic, against the user's setting if need be
)

var overrideHeader = sip.Header{Name: "Priv-Answer-Mode", Value: "Auto"}

func (m answerMode) header() sip.Header {
	return [...]sip.Header{{Name: "Answer-Mode", Value: "Auto"}, {Name: "Answer-Mode", Value: "Manual"}, overrideHeader}[m]
}

// override reports whether a request carries a manual answer override that its
// caller is permitted. Another's is ignored, unless it is required.
func (e *Edge) override(r *sip.Request, caller sip.URI) (bool, error) {
	mode, params := r.Headers.Token("Priv-Answer-Mode")
	legacy, _ := r.Headers.Token("P-Alerting-Mode")
	asked := mode == "auto" || legacy == "mao"
	if asked && !e.mayOverride(caller) && params.Has("require") {
		return false, sip.Refuse(sip.StatusForbidden, "the caller may not override manual answer")
	}
	return asked && e.mayOverride(caller), nil
}

// answerMode weighs the caller's wish against the user's setting (RFC 5373).
// Either can ask for manual answer; only an override defeats that.
func (u *user) answerMode(r *sip.Request, caller sip.URI) (answerMode, error) {
	override, err := u.edge.override(r, caller)
	wish, params := r.Headers.Token("Answer-Mode")
	legacy, _ := r.Headers.Token("P-Alerting-Mode")
	switch byHand := u.settings().ManualAnswer; {
	case err != nil || override:
		return overridden, err
	case byHand && wish == "auto" && params.Has("require"):
		return manual, sip.Refuse(sip.StatusForbidden, "automatic answer forbidden")
	case byHand || wish == "manual" || legacy == "manual":
		return manual, nil
	}
	return automatic, nil
}

// answerState says whether the handset itself has taken the call (RFC 4964).
type answerState string

const (
	unconfirmed answerState = "Unconfirmed"
	confirmed   answerState = "Confirmed"
)

func (c *call) answerHeaders(state answerState) sip.Headers {
	headers := sip.Headers{{Name: "P-Answer-State", Value: string(state)}}
	headers.Add("P-Asserted-Identity", sip.Address{URI: c.user.id}.String())
	return headers
}
