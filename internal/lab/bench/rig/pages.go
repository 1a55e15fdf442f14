package rig

import (
	"context"
	"encoding/json"
	"net/url"
)

// Sessions returns how many sessions the edge has loaded.
func (e *Edge) Sessions(ctx context.Context) (int, error) {
	var status struct{ Sessions struct{ Total int } }
	err := e.getJSON(ctx, "/v1/status", &status)
	return status.Sessions.Total, err
}

// SessionsPage fetches the longest page of sessions that there is, and returns the cursor of the next.
func (e *Edge) SessionsPage(ctx context.Context, search, cursor string) (next string, _ error) {
	var page struct{ Next string }
	err := e.getJSON(ctx, "/v1/sessions?"+url.Values{"limit": {"1000"}, "search": {search}, "cursor": {cursor}}.Encode(), &page)
	return page.Next, err
}

// Records returns the size of a cluster member's copy of its node.
func (e *Edge) Records(ctx context.Context) (int, error) {
	var count float64
	err := e.admin.Numbers(ctx, "/metrics", map[string]*float64{"pocedge_cluster_records": &count})
	return int(count), err
}

func (e *Edge) getJSON(ctx context.Context, path string, into any) error {
	page, err := e.admin.Get(ctx, path)
	if err != nil {
		return err
	}
	return json.Unmarshal(page, into)
}
