package api

import (
	"cmp"
	"context"
	"encoding/json"
	"errors"
	"fmt"
	"io"
	"net"
	"net/http"
	"net/netip"
	"net/url"
	"strconv"
	"strings"
	"time"

	"github.com/pocedge/pocedge/internal/host/terminal"
)

const (
	defaultHost, defaultPort = "127.0.0.1", "9360"
	// DefaultAddress is where an edge listens unless it is told otherwise.
	DefaultAddress = defaultHost + ":" + defaultPort

	requestTimeout = 15 * time.Second
	drainPoll      = 200 * time.Millisecond
)

// Client talks to one edge.
type Client struct {
	base  *url.URL
	token string
	http  *http.Client
}

// NewClient takes a host, a host and port, or the URL of a reverse proxy. The token may be empty.
func NewClient(address, token string) (*Client, error) {
	base, err := parseAddress(strings.TrimSpace(address))
	if err != nil {
		return nil, fmt.Errorf("%q is not an address such as %s", address, DefaultAddress)
	}
	// The token goes to this address alone: through no proxy, and after no redirect.
	return &Client{base, token, &http.Client{
		Transport:     &http.Transport{DialContext: (&net.Dialer{Timeout: requestTimeout}).DialContext, TLSHandshakeTimeout: requestTimeout, ResponseHeaderTimeout: requestTimeout},
		CheckRedirect: func(*http.Request, []*http.Request) error { return http.ErrUseLastResponse },
	}}, nil
}

func parseAddress(address string) (*url.URL, error) {
	if ip, err := netip.ParseAddr(address); err == nil {
		address = net.JoinHostPort(ip.String(), defaultPort)
	}
	isURL := strings.Contains(address, "://")
	if !isURL {
		address = "http://" + address
	}
	base, err := url.Parse(address)
	switch {
	case err != nil:
		return nil, err
	case base.Scheme != "http" && base.Scheme != "https" || base.Host == "":
		return nil, errors.New("not HTTP")
	case !isURL:
		base.Host = net.JoinHostPort(cmp.Or(base.Hostname(), defaultHost), cmp.Or(base.Port(), defaultPort))
	}
	return base, nil
}

// Status returns the edge at a glance.
func (c *Client) Status(ctx context.Context) (Status, error) {
	return fetch[Status](ctx, c, http.MethodGet, "status", nil)
}

// Sessions returns a page of sessions.
func (c *Client) Sessions(ctx context.Context, q Query) (Sessions, error) {
	return fetch[Sessions](ctx, c, http.MethodGet, "sessions", q.values())
}

// Calls returns a page of calls.
func (c *Client) Calls(ctx context.Context, q Query) (Calls, error) {
	return fetch[Calls](ctx, c, http.MethodGet, "calls", q.values())
}

// AllSessions returns the sessions of every page from the query's on.
func (c *Client) AllSessions(ctx context.Context, q Query) (Sessions, error) {
	all := Sessions{Sessions: []Session{}}
	for q.Limit = MaxLimit; ; {
		page, err := c.Sessions(ctx, q)
		if all.Sessions, q.Cursor = append(all.Sessions, page.Sessions...), page.Next; q.Cursor == "" {
			return all, err
		}
	}
}

// AllCalls returns the calls of every page from the query's on.
func (c *Client) AllCalls(ctx context.Context, q Query) (Calls, error) {
	all := Calls{Calls: []Call{}}
	for q.Limit = MaxLimit; ; {
		page, err := c.Calls(ctx, q)
		if all.Calls, q.Cursor = append(all.Calls, page.Calls...), page.Next; q.Cursor == "" {
			return all, err
		}
	}
}

// SessionsOf returns the ids of a user's sessions.
func (c *Client) SessionsOf(ctx context.Context, user string) (ids []string, err error) {
	list, err := c.AllSessions(ctx, Query{User: user})
	for _, session := range list.Sessions {
		ids = append(ids, session.ID)
	}
	return ids, err
}

// CallsOf returns the ids of a user's standing calls.
func (c *Client) CallsOf(ctx context.Context, user string) (ids []string, err error) {
	list, err := c.AllCalls(ctx, Query{User: user})
	for _, call := range list.Calls {
		ids = append(ids, call.ID)
	}
	return ids, err
}

// Ladder returns one call, standing or lately ended.
func (c *Client) Ladder(ctx context.Context, id string) (Ladder, error) {
	return fetch[Ladder](ctx, c, http.MethodGet, "calls/"+segment(id), nil)
}

// Hangup ends a call.
func (c *Client) Hangup(ctx context.Context, id string) error {
	return c.remove(ctx, "calls/"+segment(id))
}

// Release ends a session.
func (c *Client) Release(ctx context.Context, id string) error {
	return c.remove(ctx, "sessions/"+segment(id))
}

// segment keeps an id from naming another route.
func segment(id string) string { return strings.ReplaceAll(url.PathEscape(id), ".", "%2E") }

// Drain starts a drain.
func (c *Client) Drain(ctx context.Context) (Status, error) {
	return fetch[Status](ctx, c, http.MethodPost, "drain", nil)
}

// CancelDrain lets the edge take new work again.
func (c *Client) CancelDrain(ctx context.Context) (Status, error) {
	return fetch[Status](ctx, c, http.MethodDelete, "drain", nil)
}

// AwaitDrained follows a drain from its status to its end. With an error it returns the last status that it saw.
func (c *Client) AwaitDrained(ctx context.Context, status Status) (Status, error) {
	for status.State == Draining {
		select {
		case <-ctx.Done():
			return status, ctx.Err()
		case <-time.After(drainPoll):
		}
		next, err := c.Status(ctx)
		if err != nil {
			return status, cmp.Or(ctx.Err(), err)
		}
		status = next
	}
	if status.State != Drained {
		return status, errors.New("the drain was called off, or the edge restarted")
	}
	return status, nil
}

// Trace passes on a user's events until ctx ends, which is no error.
func (c *Client) Trace(ctx context.Context, user string, media bool, take func(Event) error) error {
	body, err := c.open(ctx, http.MethodGet, "trace", url.Values{"user": {user}, "media": {strconv.FormatBool(media)}})
	if err != nil {
		return err
	}
	defer body.Close()
	for decoder := json.NewDecoder(body); err == nil; {
		var event Event
		switch broken := decoder.Decode(&event); {
		case broken == nil:
			err = take(event)
		case ctx.Err() == nil:
			return fmt.Errorf("the edge ended the trace: %w", broken)
		default:
			return nil
		}
	}
	return err
}

func (q Query) values() url.Values {
	return url.Values{
		"user": {q.User}, "search": {q.Search}, "state": {string(q.State)}, "cursor": {q.Cursor},
		"limit": {strconv.Itoa(cmp.Or(q.Limit, DefaultLimit))},
	}
}

func fetch[Document any](ctx context.Context, c *Client, method, path string, query url.Values) (Document, error) {
	ctx, cancel := context.WithTimeout(ctx, 2*requestTimeout)
	defer cancel()
	var document, none Document
	body, err := c.open(ctx, method, path, query)
	if err != nil {
		return none, err
	}
	defer body.Close()
	if err := json.NewDecoder(body).Decode(&document); err != nil {
		return none, fmt.Errorf("%s does not answer as an edge does: %w", c.base.Host, err)
	}
	return document, nil
}

func (c *Client) remove(ctx context.Context, path string) error {
	body, err := c.open(ctx, http.MethodDelete, path, nil)
	if err != nil {
		return err
	}
	return body.Close()
}

func (c *Client) open(ctx context.Context, method, path string, query url.Values) (io.ReadCloser, error) {
	target := c.base.JoinPath("v1", path)
	target.RawQuery = query.Encode()
	request, err := http.NewRequestWithContext(ctx, method, target.String(), nil)
	if err != nil {
		return nil, err
	}
	if c.token != "" {
		request.Header.Set("Authorization", "Bearer "+c.token)
	}
	response, err := c.http.Do(request)
	if err != nil {
		return nil, fmt.Errorf("no edge answers at %s: %w", c.base.Host, errors.Unwrap(err))
	}
	if response.StatusCode < http.StatusMultipleChoices {
		return response.Body, nil
	}
	defer response.Body.Close()
	refusal := &Error{Status: response.StatusCode}
	if json.NewDecoder(io.LimitReader(response.Body, 1<<16)).Decode(refusal) != nil || refusal.Message == "" {
		refusal.Message = fmt.Sprintf("%s answered %s; is it an edge's admin port?", c.base.Host, response.Status)
	}
	refusal.Message = terminal.Printable(refusal.Message)
	return nil, refusal
}
