package rig

import (
	"bytes"
	"context"
	"encoding/json"
	"net/url"
)

// Sessions returns how many sessions the edge has loaded.
func (e *Edge) Sessions(ctx context.Context) (int, error) {
	var status struct{ Sessions struct{ Total int } }
	page, err := e.admin.Get(ctx, "/v1/status")
	if err == nil {
		err = json.Unmarshal(page, &status)
	}
	return status.Sessions.Total, err
}

// SessionsPage fetches the longest page of sessions that there is, and returns the cursor of the next.
func (e *Edge) SessionsPage(ctx context.Context, search, cursor string) (next string, _ error) {
	page, err := e.admin.Get(ctx, "/v1/sessions?"+url.Values{"limit": {"1000"}, "search": {search}, "cursor": {cursor}}.Encode())
	// To decode the whole page would hold up the calls that this process times.
	if _, rest, found := bytes.Cut(page, []byte(`"next":`)); found {
		err = json.NewDecoder(bytes.NewReader(rest)).Decode(&next)
	}
	return next, err
}

// Records returns the size of a cluster member's copy of its node.
func (e *Edge) Records(ctx context.Context) (int, error) {
	var count float64
	err := e.admin.Numbers(ctx, "/metrics", map[string]*float64{"pocedge_cluster_records": &count})
	return int(count), err
}
