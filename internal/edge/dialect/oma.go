package dialect

import (
	"github.com/pocedge/pocedge/internal/edge/negotiate"
	"github.com/pocedge/pocedge/sip"
	"github.com/pocedge/pocedge/tbcp"
)

const talkburstTag = "+g.poc.talkburst"

// OMA returns the dialect of OMA Push-to-talk over Cellular.
func OMA(realm Realm) Dialect { return oma{realm} }

type oma struct{ realm Realm }

func (oma) FeatureTags() sip.Params { return ";" + talkburstTag }

func sessionTypeOf(uri sip.URI) tbcp.SessionType { return tbcp.ParseSessionType(uri.Param("session")) }

func (oma) PassedHeaders(res *sip.Response, fromHandset bool) sip.Headers {
	switch {
	case !res.Status.Final():
		return res.Headers.Only("P-Answer-State")
	case fromHandset: // AnswerHeaders has the state
		return res.Headers.Only("Answer-Mode")
	}
	return res.Headers.Only("P-Answer-State", "Answer-Mode")
}

func (oma) ShowFocus(own sip.Contact, server sip.Address, c Conference) sip.Contact {
	if sessionTypeOf(server.URI) != tbcp.SessionNone {
		own.URIParams = own.URIParams.With("session", c.Type.String())
	}
	if server.Params.Has("isfocus") {
		own.Params = own.Params.With("isfocus", "")
	}
	return own
}

func (oma) SessionAnswer(offer []sip.Media, before negotiate.Agreement) ([]sip.Media, error) {
	lines, err := negotiate.SessionAnswer(offer)
	return negotiate.KeepOriginals(lines, before), err
}

func (oma) Preferences(lines []sip.Media) (primary, locked bool) { return negotiate.Preferences(lines) }

// Connect leaves out a URI that TBCP cannot carry, except the session identity, without which the handset could not leave.
func (oma) Connect(c Conference, inviter sip.Address, groupName string) (tbcp.Connect, error) {
	fit := func(uri sip.URI) string {
		for _, form := range []sip.URI{uri, uri.AOR()} {
			if len(form) <= tbcp.MaxText {
				return string(form)
			}
		}
		return ""
	}
	connect := tbcp.Connect{SessionType: c.Type, SessionIdentity: fit(c.Identity), Inviter: fit(inviter.URI), InviterName: inviter.Name}
	if c.IsGroup() {
		connect.Group, connect.GroupName = fit(c.Group), groupName
	}
	if connect.SessionIdentity == "" {
		return connect, sip.Refuse(sip.StatusNotAcceptableHere, "the session identity is missing or longer than 255 bytes")
	}
	return connect, nil
}

func (oma) MarshalFloor(ssrc uint32, m tbcp.Message) ([]byte, error) { return tbcp.Marshal(ssrc, m) }
