package sip

import (
	"crypto/hmac"
	"crypto/rand"
	"crypto/sha256"
	"encoding/binary"
	"encoding/hex"
	"net/netip"
	"strings"
	"time"
)

const (
	nonceLifetime = 5 * time.Minute
	nonceSeedSize = 16 // the time of issue, then random bytes
	countWindow   = 64 // how far nonce counts may arrive out of order
)

// nonces are signed rather than stored, so a challenge costs no memory. Only a
// nonce that came back with the right password is remembered, against replay.
type nonces struct {
	key []byte
	// Two generations, each at least a lifetime long, forget without a sweep.
	current, previous map[string]*usedCounts
	rotated           time.Time
}

type usedCounts struct {
	highest uint32
	below   uint64 // bit n is set if highest-n was used
}

func (n *nonces) issue(source netip.Addr, now time.Time) string {
	seed := binary.BigEndian.AppendUint64(nil, uint64(now.Unix()))
	return n.sign(append(seed, rand.Text()[:nonceSeedSize-len(seed)]...), source)
}

func (n *nonces) sign(seed []byte, source netip.Addr) string {
	if n.key == nil {
		n.key = []byte(rand.Text())
	}
	mac := hmac.New(sha256.New, n.key)
	mac.Write(seed)
	mac.Write(source.AsSlice())
	return hex.EncodeToString(seed) + hex.EncodeToString(mac.Sum(nil)[:12])
}

// fresh reports whether nonce was issued to source and has not expired.
func (n *nonces) fresh(nonce string, source netip.Addr, now time.Time) bool {
	raw, err := hex.DecodeString(nonce)
	return err == nil && len(raw) >= nonceSeedSize && hmac.Equal([]byte(n.sign(raw[:nonceSeedSize], source)), []byte(nonce)) &&
		now.Sub(time.Unix(int64(binary.BigEndian.Uint64(raw)), 0)) < nonceLifetime
}

// use reports whether a fresh nonce is being used with count for the first time.
func (n *nonces) use(nonce string, count uint32, now time.Time) bool {
	if n.current == nil || now.Sub(n.rotated) >= nonceLifetime {
		n.current, n.previous, n.rotated = map[string]*usedCounts{}, n.current, now
	}
	used := n.previous[nonce]
	if used == nil {
		if used = n.current[nonce]; used == nil {
			used = &usedCounts{}
			n.current[strings.Clone(nonce)] = used
		}
	}
	return used.add(count)
}

func (u *usedCounts) add(count uint32) bool {
	if count > u.highest {
		u.highest, u.below = count, u.below<<(count-u.highest)|1
		return true
	}
	age := u.highest - count
	if age >= countWindow || u.below&(1<<age) != 0 {
		return false
	}
	u.below |= 1 << age
	return true
}
