package admin

import (
	"fmt"
	"maps"
	"net/http"
	"net/url"
	"slices"
	"strconv"
	"strings"

	"github.com/pocedge/pocedge/internal/admin/api"
)

func badRequest(message string) error {
	return &api.Error{Status: http.StatusBadRequest, Message: message}
}

// byMethod is what ServeMux does, with the refusal in JSON.
func byMethod(methods map[string]handler) handler {
	return func(w http.ResponseWriter, r *http.Request) error {
		if h, ok := methods[r.Method]; ok {
			return h(w, r)
		}
		allowed := strings.Join(slices.Sorted(maps.Keys(methods)), ", ")
		w.Header().Set("Allow", allowed)
		return &api.Error{Status: http.StatusMethodNotAllowed, Message: "the route takes " + allowed}
	}
}

// withParameters refuses other parameters, since a misspelt filter would select everything.
func withParameters(h handler, parameters ...string) handler {
	return func(w http.ResponseWriter, r *http.Request) error {
		query, err := url.ParseQuery(r.URL.RawQuery)
		if err != nil {
			return badRequest(err.Error())
		}
		for name, values := range query {
			if !slices.Contains(parameters, name) {
				return badRequest(fmt.Sprintf("%.40q is not a parameter of this route", name))
			} else if len(values) > 1 {
				return badRequest(name + " is given more than once")
			}
		}
		return h(w, r)
	}
}

func readQuery(r *http.Request, states []api.State) (q api.Query, err error) {
	values := r.URL.Query()
	q = api.Query{User: values.Get("user"), Search: values.Get("search"), Cursor: values.Get("cursor")}
	q.State = api.State(strings.ReplaceAll(strings.ToLower(values.Get("state")), "-", "_"))
	if q.State != "" && !slices.Contains(states, q.State) {
		return q, badRequest(fmt.Sprint("state must be one of ", states))
	}
	if limit := values.Get("limit"); limit != "" {
		if q.Limit, err = strconv.Atoi(limit); err != nil || q.Limit < 1 || q.Limit > api.MaxLimit {
			return q, badRequest(fmt.Sprint("limit must be from 1 to ", api.MaxLimit))
		}
	}
	return q, nil
}
