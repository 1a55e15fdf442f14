package main

import (
	"os"
	"strings"
	"testing"

	"github.com/pocedge/pocedge/internal/config/users"
)

func TestBothSpellingsOfANameAreOneAccount(t *testing.T) {
	const header = "NAME REALM DIGEST "
	line := func(name string) string {
		return name + ":poc.example:" + users.New(users.Account{Name: name, Realm: "poc.example"}, "old").MD5 + "\n"
	}
	for name, c := range map[string]struct {
		file, realm  string
		commands     []string
		list, logins string
	}{
		"added bare":      {"", "poc.example", []string{"add ann"}, "ann poc.example SHA-256, MD5", "ann ann@poc.example"},
		"added qualified": {"", "poc.example", []string{"add ann@poc.example --digest MD5"}, "ann@poc.example poc.example MD5", "ann ann@poc.example"},
		"in capitals":     {"", "poc.example", []string{"add ann@POC.example"}, "ann@POC.example poc.example SHA-256, MD5", "ann ann@poc.example ann@POC.example"},
		"another domain":  {"", "poc.example", []string{"add ann@other.example", "add ann", "remove ann"}, "ann@other.example poc.example SHA-256, MD5", "ann@other.example"},
		"removed":         {"", "poc.example", []string{"add ann", "remove ann@poc.example"}, "", ""},
		"listed once":     {line("ann") + line("ann@poc.example"), "poc.example", nil, "ann poc.example MD5", ""},
		"all removed":     {line("ann") + line("ann@POC.example"), "poc.example", []string{"remove ann"}, "", ""},
		"new password":    {line("ann@POC.example"), "poc.example", []string{"add ann"}, "ann poc.example SHA-256, MD5", "ann ann@poc.example"},
		"realm is a word": {"", "Our Staff", []string{"add ann"}, "ann Our Staff SHA-256, MD5", "ann ann@talk.example"},
		"removed there":   {"", "Our Staff", []string{"add ann", "remove ann@talk.example"}, "", ""},
		"realm is IPv6":   {"", "[2001:db8::1]", []string{"add ann"}, "ann [2001:db8::1] SHA-256, MD5", "ann"},
	} {
		t.Run(name, func(t *testing.T) {
			t.Chdir(t.TempDir())
			for file, text := range map[string]string{"users": c.file, "edge.yaml": "factory: sip:f@talk.example\nusers: {file: users, realm: '" + c.realm + "'}"} {
				if err := os.WriteFile(file, []byte(text), 0o600); err != nil {
					t.Fatal(err)
				}
			}
			var output strings.Builder
			for _, command := range append(c.commands, "list") {
				output.Reset()
				if run(t.Context(), environment{strings.NewReader("new"), &output, &output}, strings.Fields("user -c edge.yaml "+command)) != 0 {
					t.Fatalf("user %s: %s", command, &output)
				}
			}
			if got := strings.Join(strings.Fields(output.String()), " "); got != strings.TrimSpace(header+c.list) {
				t.Errorf("the list is %q, want %q", got, c.list)
			}
			if got := loginsWith(t, c.realm, "new"); got != c.logins {
				t.Errorf("the password serves for %q, want %q", got, c.logins)
			}
			if got := loginsWith(t, c.realm, "old"); got != "" && c.commands != nil {
				t.Errorf("the old password still serves for %q", got)
			}
		})
	}
}

// loginsWith lists the spellings of Ann's name that have a password.
func loginsWith(t *testing.T, realm, password string) string {
	directory, err := users.Load("users")
	if err != nil {
		t.Fatal(err)
	}
	var logins []string
	for _, name := range []string{"ann", "ann@poc.example", "ann@POC.example", "ann@talk.example", "ann@other.example"} {
		if user, found := directory.Lookup(name, realm); found && user.MD5 == users.New(user.Account, password).MD5 {
			logins = append(logins, name)
		}
	}
	return strings.Join(logins, " ")
}
