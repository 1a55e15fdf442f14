// Package roster is the lists that operators page through: it keeps them in
// order of time, and picks from them by a query. A list belongs to one loop.
package roster

import (
	"iter"
	"time"

	"github.com/tidwall/btree"
)

// position is a place in a list. Both its parts are stored, so a cursor outlasts a restart.
type position struct {
	at int64 // Unix nanoseconds
	id string
}

type entry[T any] struct {
	position
	value T
}

// Index finds things by id, and lists them by time.
type Index[T any] struct {
	times   map[string]int64 // by id
	ordered *btree.BTreeG[entry[T]]
}

// NewIndex returns an empty index.
func NewIndex[T any]() *Index[T] {
	less := func(a, b entry[T]) bool { return a.at < b.at || a.at == b.at && a.id < b.id }
	return &Index[T]{map[string]int64{}, btree.NewBTreeGOptions(less, btree.Options{NoLocks: true})}
}

// Len returns how many things the index holds.
func (x *Index[T]) Len() int { return len(x.times) }

// Add lists a thing under an id that is not in use.
func (x *Index[T]) Add(id string, at time.Time, value T) {
	x.times[id] = at.UnixNano()
	x.ordered.Set(entry[T]{position{at.UnixNano(), id}, value})
}

// Find returns the thing with an id.
func (x *Index[T]) Find(id string) (T, bool) {
	found, ok := x.ordered.Get(x.key(id))
	return found.value, ok
}

// All yields the things, oldest first. The index must not change meanwhile.
func (x *Index[T]) All() iter.Seq[T] {
	return func(yield func(T) bool) { x.ordered.Scan(func(e entry[T]) bool { return yield(e.value) }) }
}

// Remove drops the thing with an id, if there is one.
func (x *Index[T]) Remove(id string) {
	x.ordered.Delete(x.key(id))
	delete(x.times, id)
}

func (x *Index[T]) key(id string) entry[T] { return entry[T]{position: position{x.times[id], id}} }

// before visits the entries before a position, newest first. The zero position is after them all.
func (x *Index[T]) before(p position, visit func(entry[T]) bool) {
	if p == (position{}) {
		x.ordered.Reverse(visit)
		return
	}
	x.ordered.Descend(entry[T]{position: p}, func(e entry[T]) bool { return e.position == p || visit(e) })
}
