package bpf

import (
	"errors"
	"math/bits"
	"math/rand/v2"
	"sync/atomic"

	"github.com/cilium/ebpf"
)

// maxChain is MAX_CHAIN of lookup.h. A full table has a longer chain less than once in a million fillings.
const maxChain = 10

var (
	errPathTaken = errors.New("another flow has the same path")
	errChainFull = errors.New("too many paths share a bucket")
)

// ruleTable is the hash table that lookup.h reads while it is written. A rule that is linked never
// changes: a new one takes its place with one store.
type ruleTable struct {
	rules   mapped[forwardRule]
	buckets mapped[uint64]
	free    slots
	seed    uint64 // secret, so that peers cannot choose paths that share a bucket
}

// configure sizes the table's maps, and tells the program how to hash.
func (t *ruleTable) configure(spec *ebpf.CollectionSpec, maxFlows int) error {
	buckets := uint32(2) << bits.Len32(uint32(maxFlows-1))
	t.seed = rand.Uint64()
	spec.Maps[forwardMapRules].MaxEntries = uint32(maxFlows + quarantinedSlots)
	spec.Maps[forwardMapBuckets].MaxEntries = buckets
	return errors.Join(spec.Variables[forwardVarHashSeed].Set(t.seed), spec.Variables[forwardVarBucketMask].Set(buckets-1))
}

func (t *ruleTable) open(objects *forwardObjects) error {
	err := errors.Join(t.rules.open(objects.Rules), t.buckets.open(objects.Buckets))
	for i := range t.rules.all {
		t.free.add(uint32(i))
	}
	return err
}

func (t *ruleTable) unmap() {
	t.rules.unmap()
	t.buckets.unmap()
}

// bucketOf hashes as bucket_of does in lookup.h.
func (t *ruleTable) bucketOf(key forwardKey) *uint64 {
	mix := func(hash, word uint64) uint64 {
		hash = (hash ^ word) * 0x9e3779b97f4a7c15
		return hash ^ hash>>32
	}
	hash := mix(t.seed, uint64(key.LocalPort)<<16|uint64(key.RemotePort))
	for i := range key.Local {
		hash = mix(hash, uint64(key.Local[i])<<32|uint64(key.Remote[i]))
	}
	return &t.buckets.all[mix(hash, 0)&uint64(len(t.buckets.all)-1)]
}

func linkTo(rule, state uint32) uint64 { return uint64(state)<<32 | uint64(rule+1) }

func ruleOf(link uint64) uint32 { return uint32(link) - 1 }

// find returns the link to a key's rule, or else the empty link that ends its chain, and how many come before.
func (t *ruleTable) find(key forwardKey) (link *uint64, before int) {
	for link = t.bucketOf(key); *link != 0; before++ {
		rule := &t.rules.all[ruleOf(*link)]
		if rule.Key == key {
			break
		}
		link = &rule.Next
	}
	return link, before
}

// add never overwrites another flow's rule.
func (t *ruleTable) add(rule forwardRule) error {
	link, before := t.find(rule.Key)
	switch {
	case *link != 0:
		return errPathTaken
	case before == maxChain:
		return errChainFull
	}
	atomic.StoreUint64(link, t.write(rule, 0))
	return nil
}

// replace takes a rule whose key is in the table.
func (t *ruleTable) replace(rule forwardRule) {
	link, _ := t.find(rule.Key)
	t.relink(link, t.write(rule, t.rules.all[ruleOf(*link)].Next))
}

// remove takes a key that is in the table.
func (t *ruleTable) remove(key forwardKey) {
	link, _ := t.find(key)
	t.relink(link, t.rules.all[ruleOf(*link)].Next)
}

// write fills a free slot, of which there is always one, and returns the link to it.
func (t *ruleTable) write(rule forwardRule, next uint64) uint64 {
	index, _ := t.free.alloc()
	slot := &t.rules.all[index]
	atomic.StoreUint32(&slot.State, rule.State) // first, for a packet that is still reading what was here
	rule.Next, rule.Live = next, 0
	*slot = rule
	atomic.StoreUint32(&slot.Live, 1) // last, for the next run if this one is killed
	return linkTo(index, rule.State)
}

// relink frees the rule that the link named, and leaves it whole for the packets that have reached it.
func (t *ruleTable) relink(link *uint64, to uint64) {
	index := ruleOf(atomic.SwapUint64(link, to))
	atomic.StoreUint32(&t.rules.all[index].Live, 0)
	t.free.release(index)
}
