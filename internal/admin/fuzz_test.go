package admin

import (
	"net/http"
	"net/url"
	"testing"

	"github.com/pocedge/pocedge/internal/admin/api"
)

func FuzzQuery(f *testing.F) {
	f.Add("state=In-Use&limit=10&user=sip%3Aann%40poc.example&cursor=1.a")
	f.Fuzz(func(t *testing.T, text string) {
		q, err := readQuery(&http.Request{URL: &url.URL{RawQuery: text}}, []api.State{"in_use"})
		if err == nil && (q.Limit < 0 || q.Limit > api.MaxLimit || q.State != "" && q.State != "in_use") {
			t.Errorf("%q is taken as %+v", text, q)
		}
	})
}
