package users

import (
	"testing"
)

func FuzzParse(f *testing.F) {
	f.Add("# staff\n ann : [2001:db8::1] : 0123456789ABCDEF0123456789abcdef\n")
	f.Fuzz(func(t *testing.T, text string) {
		directory, _ := parse("users", text)
		for _, user := range directory.All() {
			rest, found := without(text, []Account{user.Account})
			remaining, err := parse("users", rest)
			if _, still := remaining.Lookup(user.Name, user.Realm); !found || still || err != nil || len(remaining.All()) != len(directory.All())-1 {
				t.Errorf("removing %+v from %q leaves %q, %v", user.Account, text, rest, err)
			}
		}
	})
}
