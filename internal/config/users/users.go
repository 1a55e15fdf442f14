// Package users keeps the file of digest hashes from which handsets are authenticated.
//
// Each line is NAME:REALM:HASH, as htdigest writes it. A user has a line for
// each algorithm, which the length of the hash tells, and each spelling of the name.
package users

import (
	"cmp"
	"crypto/md5"
	"crypto/sha256"
	"encoding/hex"
	"errors"
	"fmt"
	"slices"
	"strings"
	"unicode"
	"unicode/utf8"

	"github.com/pocedge/pocedge/internal/config/textfile"
)

const (
	sizeLimit    = 512 << 20 // over a million users
	problemLimit = 20
)

// Account names a user within a realm. Both are case-sensitive.
type Account struct{ Name, Realm string }

// User is an account with its HA1 values (RFC 7616 section 3.4.2) in lower-case
// hex. Either may be empty.
type User struct {
	Account
	SHA256, MD5 string
}

// New hashes a password with both algorithms.
func New(account Account, password string) User {
	a1 := []byte(account.Name + ":" + account.Realm + ":" + password)
	return User{account, fmt.Sprintf("%x", sha256.Sum256(a1)), fmt.Sprintf("%x", md5.Sum(a1))}
}

// Check refuses an account that the file or a SIP header could not carry.
func (a Account) Check() error {
	unsafe := func(r rune) bool { return !unicode.IsPrint(r) || r == utf8.RuneError || r == '"' || r == '\\' }
	switch {
	case a.Name == "" || a.Name[0] == '#' || strings.ContainsAny(a.Name, ": ") || strings.ContainsFunc(a.Name, unsafe):
		return fmt.Errorf("expected a user name such as ann, without spaces, colons or quotes, got %.80q", a.Name)
	case a.Realm == "" || a.Realm != strings.TrimSpace(a.Realm) || strings.ContainsFunc(a.Realm, unsafe):
		return fmt.Errorf("expected a realm such as poc.example, without quotes, got %.80q", a.Realm)
	}
	return nil
}

// Directory is the content of a users file. The zero value has no users.
type Directory struct {
	users map[Account]User
	order []Account // as in the file
}

// Load reads a users file. The error names each bad line, and never shows a hash.
func Load(path string) (Directory, error) {
	text, err := textfile.Read(path, sizeLimit)
	if err != nil {
		return Directory{}, err
	}
	return parse(path, text)
}

// Lookup finds the hashes of one spelling of a name.
func (d Directory) Lookup(name, realm string) (User, bool) {
	user, found := d.users[Account{name, realm}]
	return user, found
}

// All is Accounts for a caller that knows no factory.
func (d Directory) All() []User { return d.Accounts("") }

// Accounts lists the users by realm and name, each under the spelling that comes first in the file.
func (d Directory) Accounts(factoryHost string) []User {
	var all []User
	listed := map[identity]bool{}
	for _, account := range d.order {
		if id := account.identity(factoryHost); !listed[id] {
			all, listed[id] = append(all, d.users[account]), true
		}
	}
	return slices.SortedFunc(slices.Values(all), func(a, b User) int {
		return cmp.Or(cmp.Compare(a.Realm, b.Realm), cmp.Compare(a.Name, b.Name))
	})
}

func parse(path, text string) (Directory, error) {
	d := Directory{users: map[Account]User{}}
	var problems []error
	number := 0
	for line := range strings.Lines(text) {
		number++
		if err := d.add(line); err != nil {
			if problems = append(problems, fmt.Errorf("%s:%d: %w", path, number, err)); len(problems) == problemLimit {
				break
			}
		}
	}
	if len(problems) > 0 {
		return Directory{}, errors.Join(problems...)
	}
	return d, nil
}

func (d *Directory) add(line string) error {
	account, hash, err := parseLine(line)
	if err != nil || hash == "" {
		return err
	}
	user, known := d.users[account]
	if !known {
		user.Account, d.order = account, append(d.order, account)
	}
	slot := &user.MD5
	if len(hash) == hex.EncodedLen(sha256.Size) {
		slot = &user.SHA256
	}
	if *slot != "" && *slot != hash {
		return fmt.Errorf("%s already has another hash of this algorithm; remove the outdated line", account.Name)
	}
	*slot = hash
	d.users[account] = user
	return nil
}

// parseLine gives no hash for a blank line or a comment.
func parseLine(line string) (account Account, hash string, err error) {
	line = strings.TrimSpace(line)
	if line == "" || line[0] == '#' {
		return Account{}, "", nil
	}
	if strings.Contains(line, textfile.Unreadable) {
		return Account{}, "", errors.New(textfile.NotUnicode)
	}
	// A realm may hold colons, as an IPv6 address does.
	first, last := strings.Index(line, ":"), strings.LastIndex(line, ":")
	if first == last {
		return Account{}, "", errors.New("expected NAME:REALM:HASH")
	}
	account = Account{strings.TrimSpace(line[:first]), strings.TrimSpace(line[first+1 : last])}
	hash = strings.ToLower(strings.TrimSpace(line[last+1:]))
	if raw, err := hex.DecodeString(hash); err != nil || len(raw) != md5.Size && len(raw) != sha256.Size {
		return Account{}, "", errors.New("expected a hash of 64 hex digits (SHA-256) or 32 (MD5); `pocedge user add` makes them from a password")
	}
	return account, hash, account.Check()
}
