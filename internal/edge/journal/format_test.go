package journal

import (
	"encoding/json"
	"testing"

	"github.com/pocedge/pocedge/internal/node/store"
)

func TestOnlyAUserWithoutACallIsIdle(t *testing.T) {
	idle, _ := json.Marshal(User{ID: `sip:"Calls":@h`, Sessions: []Session{{}}})
	busy, _ := json.Marshal(User{Calls: []Call{{}}})
	for what, c := range map[string]struct {
		key    store.Key
		record []byte
		want   bool
	}{
		"a session": {store.UserPrefix + "a", idle, true}, "a call": {store.UserPrefix + "a", busy, false}, "a charge": {"charge/a", idle, false},
	} {
		if got := IsIdleUser(c.key, c.record); got != c.want {
			t.Errorf("%s: idle is %t", what, got)
		}
	}
}
