package call

import (
	"cmp"
	"slices"
	"strconv"

	"github.com/pocedge/pocedge/internal/edge/routing"
	"github.com/pocedge/pocedge/sip"
)

// maxRedirects bounds the Contacts of 3xx responses that one call follows.
const maxRedirects = 5

// Location is one place to invite a callee at.
type Location struct {
	routing.Route
	URI       sip.URI
	BehindNAT bool
	Device    string // the same for all ways to one handset, or empty

	redirected bool
}

// Same reports whether an INVITE to both would be the same one.
func (l Location) Same(o Location) bool {
	return l.URI == o.URI && l.Flow == o.Flow && l.Target == o.Target
}

// Locations are where to seek a callee, best first.
type Locations struct {
	List []Location
	// Devices says that they are a user's. A silent one is left ringing while the next is tried, since it may only
	// be slow. A silent server is given up instead, or two would each set up the call.
	Devices bool
}

// Servers returns the locations of a URI that each of these routes can reach.
func Servers(uri sip.URI, routes []routing.Route) (where Locations) {
	for _, route := range routes {
		where.List = append(where.List, Location{Route: route, URI: uri})
	}
	return where
}

// redirect puts the trusted Contacts of a 3xx ahead of the other locations, and reports whether there are any.
// 305 and 380 name no new place of the callee.
func (i *invitation) redirect(from *branch, res *sip.Response) bool {
	const multipleChoices, movedTemporarily = 300, 302
	c := i.call
	router := c.env.host.Router(from.leg.Side.Name)
	if res.Status < multipleChoices || res.Status > movedTemporarily || !router.Trusts(res.Flow.Remote.Addr()) {
		return false
	}
	i.redirecting = append(i.redirecting, from.Location)
	var found []Location
	for _, contact := range contactsOf(res) {
		uri := contact.URI.Without("method")
		fresh := slices.DeleteFunc(Servers(uri, router.RedirectRoutes(uri, c.affinity(uri))).List, func(l Location) bool {
			return slices.ContainsFunc(slices.Concat(i.redirecting, found), l.Same)
		})
		if len(fresh) > 0 && i.redirects < maxRedirects {
			found, i.redirects = append(found, fresh...), i.redirects+1
		}
	}
	for n := range found {
		found[n].redirected = true
	}
	i.untried.List = append(found, i.untried.List...)
	return len(found) > 0
}

// contactsOf returns those of a 3xx, best first. One that cannot be read spoils no other.
func contactsOf(res *sip.Response) (contacts []sip.Address) {
	for _, value := range res.Headers.List("Contact") {
		if contact, ok := (sip.Headers{{Name: "Contact", Value: value}}).Address("Contact"); ok {
			contacts = append(contacts, contact)
		}
	}
	preference := func(contact sip.Address) float64 {
		if q, err := strconv.ParseFloat(contact.Params.Get("q"), 64); err == nil {
			return q
		}
		return 1
	}
	slices.SortStableFunc(contacts, func(a, b sip.Address) int { return cmp.Compare(preference(b), preference(a)) })
	return contacts
}
