package main

import (
	"os"
	"strings"
	"testing"

	"github.com/pocedge/pocedge/internal/config/users"
)

func TestUserCommands(t *testing.T) {
	t.Chdir(t.TempDir())
	if err := os.WriteFile("edge.yaml", []byte("factory: sip:f@talk.example\nusers: {file: users}"), 0o600); err != nil {
		t.Fatal(err)
	}
	for _, step := range []struct{ line, input, want string }{
		{"add ann -c edge.yaml", "first\n", "added ann in the realm talk.example (SHA-256, MD5)\n"},
		{"add ann -c edge.yaml", "\ufeffsec ret\r\n", "replaced ann in the realm talk.example (SHA-256, MD5)\n"},
		{"add bob --file users --digest md5", "secret", "added bob in the realm poc.example (MD5)\n"},
		{"list -c edge.yaml", "", "NAME  REALM         DIGEST\nbob   poc.example   MD5\nann   talk.example  SHA-256, MD5\n"},
		{"list --file users --realm poc.example", "", "NAME  REALM        DIGEST\nbob   poc.example  MD5\n"},
		{"remove bob --file users", "", "removed bob from the realm poc.example\n"},
		{"remove bob --file users", "", "pocedge: users has no user \"bob\" in the realm \"poc.example\"\n"},
		{"add eve --file users", "\n", "pocedge: the password is empty\n"},
		{"add eve --file users --digest SHA-1", "x", "pocedge: --digest: expected SHA-256 or MD5, got \"SHA-1\"\n"},
		{"list", "", "pocedge: no users file: give --file, or -c with a configuration that sets users.file\n"},
	} {
		var output strings.Builder
		status := run(t.Context(), environment{strings.NewReader(step.input), &output, &output}, strings.Fields("user "+step.line))
		if output.String() != step.want || (status != 0) != strings.HasPrefix(step.want, "pocedge:") {
			t.Errorf("user %s: got status %d and %q, want %q", step.line, status, &output, step.want)
		}
	}
	directory, err := users.Load("users")
	want := users.New(users.Account{Name: "ann", Realm: "talk.example"}, "sec ret")
	if all := directory.All(); len(all) != 1 || all[0] != want {
		t.Errorf("got %v, %v; want only %v", all, err, want)
	}
}
