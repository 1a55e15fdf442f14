package check

import (
	"errors"
	"io/fs"
	"os"
	"slices"
	"strings"
	"time"

	"github.com/pocedge/pocedge/internal/config"
	"github.com/pocedge/pocedge/internal/config/users"
	"github.com/pocedge/pocedge/sip"
)

const expiryNotice = 14 * 24 * time.Hour

func (r *report) users(c config.Config) {
	const key = "users.file"
	if c.Users.File == "" {
		if len(c.Access.Trusted) == 0 {
			r.add(Warning, key, "not set, and access.trusted is empty: every handset will be refused")
		}
		return
	}
	directory, err := users.Load(c.Users.File)
	if errors.Is(err, fs.ErrNotExist) {
		r.add(Error, key, "%s does not exist; `pocedge user add` creates it", c.Users.File)
		return
	} else if err != nil {
		for line := range strings.SplitSeq(err.Error(), "\n") {
			r.add(Error, key, "%s", line)
		}
		return
	}

	all, usable := directory.All(), 0
	for _, user := range all {
		hashes := map[sip.Algorithm]string{sip.SHA256: user.SHA256, sip.MD5: user.MD5}
		if user.Realm == c.Users.Realm && slices.ContainsFunc(c.Users.Digest, func(a sip.Algorithm) bool { return hashes[a] != "" }) {
			usable++
		}
	}
	if usable == len(all) && usable > 0 {
		r.add(OK, key, "%d of %d users can log in", usable, len(all))
	} else {
		r.add(Warning, key, "%d of %d users can log in: that takes a hash for the realm %s and one of %v", usable, len(all), c.Users.Realm, c.Users.Digest)
	}
	r.secret(key, c.Users.File)
}

func (r *report) tls(key string, files config.TLS, now time.Time) {
	settings, err := files.Load()
	if err != nil {
		r.add(Error, key, "%v", err)
		return
	}
	for _, certificate := range settings.Certificates {
		leaf := certificate.Leaf
		last := leaf.NotAfter.Format(time.DateOnly)
		switch {
		case now.Before(leaf.NotBefore):
			r.add(Error, key, "the certificate is not valid before %s", leaf.NotBefore.Format(time.RFC3339))
		case now.After(leaf.NotAfter):
			r.add(Error, key, "the certificate expired on %s", last)
		case now.Add(expiryNotice).After(leaf.NotAfter):
			r.add(Warning, key, "the certificate expires on %s", last)
		default:
			r.add(OK, key, "the certificate matches its key and is valid until %s", last)
		}
		r.secret(key+".key", files.Key)
	}
}

func (r *report) secret(key, path string) {
	if info, err := os.Stat(path); err == nil && info.Mode().Perm()&0o006 != 0 {
		r.add(Warning, key, "%s is open to every user of the host; run chmod o-rw on it", path)
	}
}
