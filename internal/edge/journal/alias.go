package journal

import (
	"crypto/sha256"
	"encoding/base64"
	"maps"

	"github.com/pocedge/pocedge/internal/node/store"
	"github.com/pocedge/pocedge/sip"
)

// A request in a session usually has its user's key in From. For a session whose
// requests do not, such as an anonymous one, a small idle record says whose it is.

// aliasPrefix sorts after the users, so that they are read first.
const aliasPrefix = "whose/"

// aliases are the changes to those records.
type aliases struct{ dirty, inFlight store.Changes }

// aliasKey leaves out our own tag, which a repeat of the first INVITE lacks.
func aliasKey(dialog sip.DialogID) store.Key {
	sum := sha256.Sum256([]byte(dialog.CallID + " " + dialog.RemoteTag))
	return store.Key(aliasPrefix + base64.RawURLEncoding.EncodeToString(sum[:18]))
}

// SetAlias says whose a dialog is, in the next write. With no id, it says so no longer.
func (j *Journal) SetAlias(dialog sip.DialogID, id sip.URI) {
	if j == nil {
		return
	}
	if j.aliases.dirty == nil {
		j.aliases.dirty = store.Changes{}
	}
	var value []byte
	if id != "" {
		value = append([]byte{store.IdleMark}, id...)
	}
	j.aliases.dirty[aliasKey(dialog)] = value
}

// Alias returns the user that a dialog's stored alias names, or "".
func (j *Journal) Alias(dialog sip.DialogID) sip.URI {
	value, _ := j.config.Store.Idle(aliasKey(dialog)) // the reader reports any damage
	if value == nil {
		return ""
	}
	return sip.URI(value[1:])
}

func (a *aliases) collect(changes store.Changes) {
	a.inFlight, a.dirty = a.dirty, nil
	maps.Copy(changes, a.inFlight)
}

func (a *aliases) redo() {
	if a.inFlight != nil {
		maps.Copy(a.inFlight, a.dirty)
		a.dirty, a.inFlight = a.inFlight, nil
	}
}
