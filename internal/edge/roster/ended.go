package roster

import "github.com/pocedge/pocedge/internal/admin/api"

const maxEnded = 1000

// Ended is the calls that have lately ended. It holds only their views, so that their legs can be freed.
type Ended struct{ calls *Index[*api.Call] }

// NewEnded returns an empty list.
func NewEnded() *Ended { return &Ended{NewIndex[*api.Call]()} }

// Add lists a call. It returns the id of the oldest if that had to make room, or else "".
func (e *Ended) Add(call api.Call) (evicted string) {
	if e.calls.Len() == maxEnded {
		oldest, _ := e.calls.ordered.Min()
		evicted = oldest.id
		e.calls.Remove(evicted)
	}
	e.calls.Add(call.ID, call.Ended, &call)
	return evicted
}

// Find returns the call with an id.
func (e *Ended) Find(id string) (api.Call, bool) {
	if call, ok := e.calls.Find(id); ok {
		return *call, true
	}
	return api.Call{}, false
}

// Page returns a page of the calls that a filter takes, as the function Page does.
func (e *Ended) Page(do OnLoop, q api.Query, f Filter) (calls []api.Call, next string, err error) {
	fits := func(c *api.Call) bool { return f.Takes(c.User, c.Peer, c.Group, c.ID) }
	return Page(do, e.calls, q, fits, func(c *api.Call) api.Call { return *c })
}
