// Package console is the web page of the admin port. It holds no data: its
// scripts read the /v1 API, as any other client does.
package console

import (
	"embed"
	"io/fs"
	"net/http"
)

//go:embed page
var files embed.FS

// policy lets the page load and reach nothing but its own origin, and makes the
// browser refuse any string that would be parsed as markup.
const policy = "default-src 'none'; script-src 'self'; style-src 'self'; img-src 'self'; connect-src 'self'; " +
	"base-uri 'none'; form-action 'none'; frame-ancestors 'none'; require-trusted-types-for 'script'"

// Handler serves the page and its files, none of which is secret.
func Handler() http.Handler {
	page, _ := fs.Sub(files, "page") // fails only for an invalid name
	server := http.FileServerFS(page)
	return http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
		w.Header().Set("Content-Security-Policy", policy)
		w.Header().Set("X-Content-Type-Options", "nosniff")
		w.Header().Set("Cache-Control", "no-cache") // an upgrade changes the page with the API
		server.ServeHTTP(w, r)
	})
}
