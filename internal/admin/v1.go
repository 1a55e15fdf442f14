package admin

import (
	"cmp"
	"errors"
	"net/http"
	"os"
	"strconv"
	"time"

	"github.com/pocedge/pocedge/internal/admin/api"
	"github.com/pocedge/pocedge/internal/edge"
	"github.com/pocedge/pocedge/internal/host/terminal"
	"github.com/pocedge/pocedge/internal/version"
)

// v1 serves the routes of docs/api.md.
type v1 struct {
	Options
	history history
}

// handler answers a request, or returns why it does not.
type handler func(http.ResponseWriter, *http.Request) error

type edgeHandler func(http.ResponseWriter, *http.Request, *edge.Edge) error

func (v *v1) routes() http.Handler {
	mux := http.NewServeMux()
	list := []string{"user", "search", "state", "limit", "cursor"}
	for path, methods := range map[string]map[string]handler{
		"status":        {http.MethodGet: withParameters(v.getStatus)},
		"history":       {http.MethodGet: withParameters(v.getHistory, "since")},
		"sessions":      {http.MethodGet: withParameters(v.withEdge(getSessions), list...)},
		"sessions/{id}": {http.MethodDelete: withParameters(v.withEdge(remove((*edge.Edge).Release)))},
		"calls":         {http.MethodGet: withParameters(v.withEdge(getCalls), list...)},
		"calls/{id}":    {http.MethodGet: withParameters(v.withEdge(getLadder)), http.MethodDelete: withParameters(v.withEdge(remove((*edge.Edge).Hangup)))},
		"drain":         {http.MethodPost: withParameters(v.change((*edge.Edge).Drain)), http.MethodDelete: withParameters(v.change((*edge.Edge).CancelDrain))},
		"trace":         {http.MethodGet: withParameters(v.withEdge(getTrace), "user", "media")},
	} {
		var h http.Handler = byMethod(methods)
		if path != "trace" { // which lasts as long as its client likes
			h = withTimeout(h)
		}
		mux.Handle("/v1/"+path, h)
	}
	mux.HandleFunc("/", func(w http.ResponseWriter, _ *http.Request) { refuse(w, http.StatusNotFound, "no such route") })
	return mux
}

func (h handler) ServeHTTP(w http.ResponseWriter, r *http.Request) {
	err := h(w, r)
	if refusal, ok := errors.AsType[*api.Error](err); ok {
		refuse(w, refusal.Status, refusal.Message)
	} else if err != nil {
		refuse(w, http.StatusServiceUnavailable, err.Error())
	}
}

func answer[Document any](w http.ResponseWriter, status int, document Document) {
	w.Header().Set("Content-Type", "application/json")
	w.WriteHeader(status)
	_ = terminal.WriteJSON(w, document) // a client that has gone needs no answer
}

func refuse(w http.ResponseWriter, status int, message string) {
	answer(w, status, api.Error{Message: message})
}

// result answers with a document, unless there is an error.
func result[Document any](w http.ResponseWriter, document Document, err error) error {
	if err == nil {
		answer(w, http.StatusOK, document)
	}
	return err
}

func (v *v1) withEdge(h edgeHandler) handler {
	return func(w http.ResponseWriter, r *http.Request) error {
		if e := v.Edge(); e != nil {
			return h(w, r, e)
		}
		return errors.New("no edge runs on this node now: " + v.notReadyReason())
	}
}

func (v *v1) notReadyReason() string { return cmp.Or(v.Ready(), errors.New("starting")).Error() }

func (v *v1) status() api.Status {
	var status api.Status
	running := false
	if e := v.Edge(); e != nil {
		var err error
		status, err = e.Status()
		running = err == nil
	}
	if !running {
		status = api.NewStatus(api.Standby)
		status.Reason = v.notReadyReason()
	} else if err := v.Ready(); err != nil { // the process may know more than its edge
		status.Ready, status.Reason = false, err.Error()
	}
	status.Node, _ = os.Hostname() // it cannot fail on Linux
	status.Version = version.String()
	return status
}

func (v *v1) getStatus(w http.ResponseWriter, _ *http.Request) error {
	status := v.status()
	return result(w, status, v.Alive()) // a stuck edge's figures cannot be read
}

func (v *v1) getHistory(w http.ResponseWriter, r *http.Request) (err error) {
	var since time.Time
	if text := r.URL.Query().Get("since"); text != "" {
		if since, err = time.Parse(time.RFC3339, text); err != nil {
			return badRequest("since must be a time such as 2026-03-02T08:00:00Z")
		}
	}
	return result(w, v.history.since(since), nil)
}

func (v *v1) change(act func(*edge.Edge)) handler {
	return v.withEdge(func(w http.ResponseWriter, r *http.Request, e *edge.Edge) error {
		act(e)
		return v.getStatus(w, r)
	})
}

func getSessions(w http.ResponseWriter, r *http.Request, e *edge.Edge) error {
	q, err := readQuery(r, api.SessionStates)
	if err != nil {
		return err
	}
	list, err := e.Sessions(q)
	return result(w, list, err)
}

func getCalls(w http.ResponseWriter, r *http.Request, e *edge.Edge) error {
	q, err := readQuery(r, api.CallStates)
	if err != nil {
		return err
	}
	list, err := e.Calls(q)
	return result(w, list, err)
}

func getLadder(w http.ResponseWriter, r *http.Request, e *edge.Edge) error {
	ladder, err := e.Ladder(r.PathValue("id"))
	return result(w, ladder, err)
}

func remove(end func(*edge.Edge, string) error) edgeHandler {
	return func(w http.ResponseWriter, r *http.Request, e *edge.Edge) error {
		err := end(e, r.PathValue("id"))
		if err == nil {
			w.WriteHeader(http.StatusNoContent)
		}
		return err
	}
}

func getTrace(w http.ResponseWriter, r *http.Request, e *edge.Edge) error {
	media, err := strconv.ParseBool(cmp.Or(r.URL.Query().Get("media"), "false"))
	if err != nil {
		return badRequest("media must be true or false")
	}
	stream, begun := http.NewResponseController(w), false
	w.Header().Set("Content-Type", "application/x-ndjson")
	w.Header().Set("X-Accel-Buffering", "no") // or nginx would hold the events back
	err = e.Trace(r.Context(), r.URL.Query().Get("user"), media, func(event api.Event, more bool) error {
		begun = true
		// A trace may be silent for hours, so it is each write that has a deadline.
		if err := errors.Join(stream.SetWriteDeadline(time.Now().Add(writeTimeout)), terminal.WriteJSON(w, event)); err != nil || more {
			return err
		}
		return stream.Flush()
	})
	if begun {
		return nil
	}
	return err
}
