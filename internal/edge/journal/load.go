package journal

import (
	"fmt"
	"strings"

	"github.com/pocedge/pocedge/internal/node/store"
	"github.com/pocedge/pocedge/sip"
)

// Load reads, of the records that are not idle, those that wanted picks. It gives each
// user's to decode, which must not hold on to the bytes. An error from decode
// is reported as damage to the store. Load may be called before the loop has work.
func (j *Journal) Load(wanted func(store.Key, []byte) bool, decode func(record []byte) error) error {
	if j == nil {
		return nil
	}
	return j.config.Store.Load(func(key store.Key, value []byte) (err error) {
		if !wanted(key, value) {
			return nil
		}
		if id, isUser := strings.CutPrefix(string(key), store.UserPrefix); isUser {
			j.written[sip.URI(id)], err = j.digest(value), decode(value)
		} else if strings.HasPrefix(string(key), chargePrefix) {
			err = j.charges.load(value)
		} else if key == portsKey {
			err = j.ports.load(value)
		}
		if err != nil {
			return fmt.Errorf("the store is damaged: record %.80q: %w", key, err)
		}
		return nil
	})
}
