package admin

import (
	"crypto/sha256"
	"crypto/subtle"
	"fmt"
	"net/http"
	"net/netip"
	"net/url"
	"strings"

	"github.com/pocedge/pocedge/internal/admin/api"
	"github.com/pocedge/pocedge/internal/config"
)

const contentPolicy = "default-src 'none'; script-src 'self'; style-src 'self'; img-src 'self' data:; connect-src 'self'; " +
	"base-uri 'none'; form-action 'none'; frame-ancestors 'none'"

// ReadToken returns the token that clients must give. It is empty only on loopback.
func ReadToken(c config.Admin) (string, error) {
	if c.TokenFile != "" {
		token, err := api.ReadToken(c.TokenFile)
		if err != nil {
			return "", fmt.Errorf("admin.token_file: %w", err)
		}
		return token, nil
	}
	if !c.Listen.Addr().IsLoopback() {
		return "", fmt.Errorf("admin.listen: %s is not on loopback, so admin.token_file must be set: whoever reaches the port can listen to calls and end them", c.Listen)
	}
	return "", nil
}

// guard keeps strangers and other web sites out.
type guard struct{ token string }

// everything applies to every request.
func (g guard) everything(next http.Handler) http.Handler {
	return http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
		h := w.Header()
		h.Set("Content-Security-Policy", contentPolicy)
		h.Set("X-Frame-Options", "DENY")
		h.Set("X-Content-Type-Options", "nosniff")
		h.Set("Cross-Origin-Resource-Policy", "same-origin")
		h.Set("Cross-Origin-Opener-Policy", "same-origin")
		h.Set("Referrer-Policy", "no-referrer")
		h.Set("Cache-Control", "no-store")
		// A site that points its own name at 127.0.0.1 is its own origin to the browser; only Host gives it away.
		if g.token == "" && !isLoopback(r.Host) {
			refuse(w, http.StatusForbidden, "without admin.token_file the port answers only to localhost and loopback addresses")
			return
		}
		next.ServeHTTP(w, r)
	})
}

func isLoopback(hostPort string) bool {
	host := (&url.URL{Host: hostPort}).Hostname()
	addr, _ := netip.ParseAddr(host)
	return addr.IsLoopback() || strings.EqualFold(host, "localhost") || hostPort == "" // HTTP/1.0, which no browser speaks
}

// sameOrigin refuses what a browser sends for another site. Unlike
// http.CrossOriginProtection it covers GET, which can start a trace.
func sameOrigin(next http.Handler) http.Handler {
	return http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
		site, origin := r.Header.Get("Sec-Fetch-Site"), r.Header.Get("Origin")
		_, originHost, _ := strings.Cut(origin, "://")
		if site == "same-origin" || site == "none" || site == "" && (origin == "" || originHost != "" && strings.EqualFold(originHost, r.Host)) {
			next.ServeHTTP(w, r)
		} else {
			refuse(w, http.StatusForbidden, "requests from other web sites are refused")
		}
	})
}

// private is for whatever holds data or changes anything.
func (g guard) private(next http.Handler) http.Handler {
	want := sha256.Sum256([]byte(g.token)) // so that the comparison hides the length too
	return sameOrigin(http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
		scheme, token, _ := strings.Cut(r.Header.Get("Authorization"), " ")
		got := sha256.Sum256([]byte(strings.TrimSpace(token)))
		if g.token != "" && (!strings.EqualFold(scheme, "Bearer") || subtle.ConstantTimeCompare(got[:], want[:]) != 1) {
			w.Header().Set("WWW-Authenticate", `Bearer realm="pocedge"`)
			refuse(w, http.StatusUnauthorized, "the token of admin.token_file is missing or wrong")
			return
		}
		next.ServeHTTP(w, r)
	}))
}
