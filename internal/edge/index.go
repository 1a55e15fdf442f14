package edge

import (
	"cmp"
	"fmt"
	"strconv"
	"strings"
	"time"

	"github.com/tidwall/btree"

	"github.com/pocedge/pocedge/internal/admin/api"
)

// stride is how many entries a listing looks at before it lets the loop do other work.
const stride = 1000

// position is a place in a list. Both its parts are stored, so a cursor outlasts a restart.
type position struct {
	at int64 // Unix nanoseconds
	id string
}

func (p position) String() string { return fmt.Sprintf("%d.%s", p.at, p.id) }

func parseCursor(cursor string) (p position, err error) {
	at, id, _ := strings.Cut(cursor, ".")
	if p.at, err = strconv.ParseInt(at, 10, 64); err != nil || id == "" {
		return p, badRequest("cursor must be the next of an earlier page")
	}
	p.id = id
	return p, nil
}

type entry[T any] struct {
	position
	value T
}

// index finds things by id, and lists them by time.
type index[T any] struct {
	times   map[string]int64 // by id
	ordered *btree.BTreeG[entry[T]]
}

func newIndex[T any]() index[T] {
	less := func(a, b entry[T]) bool { return a.at < b.at || a.at == b.at && a.id < b.id }
	return index[T]{map[string]int64{}, btree.NewBTreeGOptions(less, btree.Options{NoLocks: true})}
}

func (x index[T]) len() int { return len(x.times) }

func (x index[T]) add(id string, at time.Time, value T) {
	x.times[id] = at.UnixNano()
	x.ordered.Set(entry[T]{position{at.UnixNano(), id}, value})
}

func (x index[T]) key(id string) entry[T] { return entry[T]{position: position{x.times[id], id}} }

func (x index[T]) find(id string) (T, bool) {
	found, ok := x.ordered.Get(x.key(id))
	return found.value, ok
}

func (x index[T]) remove(id string) {
	x.ordered.Delete(x.key(id))
	delete(x.times, id)
}

// before visits the entries before a position, newest first. The zero position is after them all.
func (x index[T]) before(p position, visit func(entry[T]) bool) {
	if p == (position{}) {
		x.ordered.Reverse(visit)
		return
	}
	x.ordered.Descend(entry[T]{position: p}, func(e entry[T]) bool { return e.position == p || visit(e) })
}

// page returns the views of the entries that fit, and the cursor of the next page
// if there is one. It is called off the loop, and holds it for a stride at a time.
func page[T, View any](e *Edge, x index[T], q api.Query, fits func(T) bool, view func(T) View) (views []View, next string, err error) {
	var seen, last position
	if q.Cursor != "" {
		if seen, err = parseCursor(q.Cursor); err != nil {
			return nil, "", err
		}
	}
	views = []View{}
	for looked := stride; looked == stride && next == "" && err == nil; {
		looked = 0
		err = e.do(func() {
			x.before(seen, func(item entry[T]) bool {
				switch {
				case !fits(item.value):
				case len(views) == cmp.Or(q.Limit, api.DefaultLimit):
					next = last.String()
				default:
					views, last = append(views, view(item.value)), item.position
				}
				seen, looked = item.position, looked+1
				return looked < stride && next == ""
			})
		})
	}
	return views, next, err
}
