package handset

import (
	"errors"
	"fmt"
	"net/url"
	"strings"

	"github.com/pocedge/pocedge/sip"
	"github.com/pocedge/pocedge/tbcp"
)

// Target is whom to call: one user or group, or a list of users.
type Target []sip.URI

// ParseTarget reads names with commas between them; see ParseName.
func ParseTarget(text, domain string) (target Target, _ error) {
	for name := range strings.SplitSeq(text, ",") {
		if strings.TrimSpace(name) == "" {
			continue
		}
		uri, err := ParseName(name, domain)
		if err != nil {
			return nil, err
		}
		target = append(target, uri)
	}
	if len(target) == 0 {
		return nil, errors.New("nobody is named")
	}
	return target, nil
}

// ParseChat reads the name of a chat group.
func ParseChat(text, domain string) (Target, error) {
	uri, err := ParseName(text, domain)
	if err != nil {
		return nil, err
	}
	return Target{uri.Without("session") + ";session=chat"}, nil
}

// ParseName reads a URI, "ann@poc.example", or "ann" for a name in domain.
func ParseName(text, domain string) (sip.URI, error) {
	full := strings.TrimSuffix(strings.TrimPrefix(strings.TrimSpace(text), "<"), ">")
	if user, host, hasHost := strings.Cut(full, "@"); !strings.Contains(user, ":") {
		user, params, hasParams := strings.Cut(user, ";")
		if !hasHost {
			host = domain
		}
		if user == "" {
			return "", fmt.Errorf("%q names nobody", text)
		}
		if full = "sip:" + url.PathEscape(user) + "@" + host; hasParams {
			full += ";" + params
		}
	}
	uri, err := sip.ParseURI(full)
	if err != nil {
		return "", fmt.Errorf("%q: %w", text, err)
	}
	return uri, nil
}

// IsChat reports whether t is a chat group, which users join and are not invited to.
func (t Target) IsChat() bool {
	return len(t) == 1 && tbcp.ParseSessionType(t[0].Param("session")) == tbcp.SessionChat
}

// address fills in a REFER. A list goes in the body, as RFC 5368 says.
func (t Target) address(refer *sip.Request) {
	if len(t) == 1 {
		refer.Headers.Add("Refer-To", sip.Address{URI: t[0]}.String())
		return
	}
	list := sip.RecipientList(t)
	list.ID = sip.NewToken() + "@handset.invalid"
	refer.Headers.Add("Refer-To", "<cid:"+list.ID+">")
	refer.Headers.Add("Require", "multiple-refer")
	refer.SetBody(list)
}
