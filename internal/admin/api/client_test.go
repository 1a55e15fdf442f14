package api

import (
	"net/http"
	"net/http/httptest"
	"strings"
	"testing"
)

func TestAddresses(t *testing.T) {
	for address, want := range map[string]string{
		" 192.0.2.1:80 ": "http://192.0.2.1:80", "edge.example": "http://edge.example:9360", ":9000": "http://127.0.0.1:9000",
		"::1": "http://[::1]:9360", "[::1]": "http://[::1]:9360", "HTTPS://edge.example/a/": "https://edge.example/a/",
		"udp://edge.example": "", "edge.example:port": "", "": "", "a b": "",
	} {
		if c, err := NewClient(address, ""); (err != nil) != (want == "") || err == nil && c.base.String() != want {
			t.Errorf("%q: got %+v, %v; want %q", address, c, err, want)
		}
	}
}

func TestAnIDNamesNoOtherRouteAndARedirectIsNotFollowed(t *testing.T) {
	paths := make(chan string, 16)
	server := httptest.NewServer(http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
		paths <- r.URL.EscapedPath()
		http.Redirect(w, r, "/elsewhere", http.StatusTemporaryRedirect)
	}))
	defer server.Close()
	c, _ := NewClient(server.URL, "token")
	if err := c.Hangup(t.Context(), "../drain"); err == nil || !strings.Contains(err.Error(), "is it an edge's admin port?") {
		t.Errorf("got %v", err)
	}
	if path := <-paths; path != "/v1/calls/%2E%2E%2Fdrain" || len(paths) > 0 {
		t.Errorf("asked for %s and %d more", path, len(paths))
	}
}
