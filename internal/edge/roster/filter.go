package roster

import (
	"net/url"
	"slices"
	"strings"

	"github.com/pocedge/pocedge/internal/admin/api"
	"github.com/pocedge/pocedge/sip"
)

// Names reads users as an operator types them.
type Names struct {
	// Domain completes a bare name. It is asked only for one.
	Domain    func() (string, error)
	MaxLength int // of a URI, in bytes
}

// User returns the address of record that a name means.
func (n Names) User(name string) (sip.URI, error) {
	name = strings.Trim(name, " \t<>")
	switch scheme := sip.URI(name).Scheme(); {
	case strings.Contains(name, ":") && slices.Contains([]string{"sip", "sips", "tel"}, scheme):
	case strings.Contains(name, "@"):
		name = "sip:" + name
	default:
		domain, err := n.Domain()
		if err != nil {
			return "", err
		}
		name = string(sip.NewURI(name, domain))
	}
	id, err := sip.ParseURI(name)
	if err != nil || id.User() == "" || len(id) > n.MaxLength {
		return "", badRequest("user must be a name, name@domain, or a sip or tel URI")
	}
	return id.AOR(), nil
}

// Filter is a query's choice of users.
type Filter struct {
	User   sip.URI // or empty for any
	search string  // in lower case
}

// Filter returns the choice that a query makes by its User and Search.
func (n Names) Filter(q api.Query) (f Filter, err error) {
	if f.search = strings.ToLower(strings.TrimSpace(q.Search)); q.User != "" {
		f.User, err = n.User(q.User)
	}
	return f, err
}

// Takes reports whether something of a user is chosen. A search looks in the other texts too.
func (f Filter) Takes(user string, others ...string) bool {
	return (f.User == "" || string(f.User) == user) && (f.search == "" || f.finds(user) || slices.ContainsFunc(others, f.finds))
}

func (f Filter) finds(text string) bool {
	if strings.Contains(strings.ToLower(text), f.search) {
		return true
	} else if !strings.Contains(text, "%") {
		return false
	}
	decoded, _ := url.PathUnescape(text) // empty if it is no escape
	return strings.Contains(strings.ToLower(decoded), f.search)
}
