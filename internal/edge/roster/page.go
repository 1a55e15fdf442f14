package roster

import (
	"cmp"
	"fmt"
	"net/http"
	"strconv"
	"strings"
	"time"

	"github.com/pocedge/pocedge/internal/admin/api"
)

const (
	// stride is how many entries a listing looks at before it lets the loop do other work. One that it takes counts as viewCost.
	stride   = 1000
	viewCost = 8
	// pause follows each stride. On one core, Go reads no socket for 10 ms while two goroutines keep waking each other.
	pause = 500 * time.Microsecond
)

// OnLoop runs a step on the loop that owns a list, and waits for it. If it fails, the step has not run.
type OnLoop func(step func()) error

// Page returns the views of the entries that fit, and the cursor of the next page
// if there is one. It is called off the loop, and holds it for a stride at a time.
func Page[T, View any](do OnLoop, x *Index[T], q api.Query, fits func(T) bool, view func(T) View) (views []View, next string, err error) {
	var seen, last position
	if q.Cursor != "" {
		if seen, err = parseCursor(q.Cursor); err != nil {
			return nil, "", err
		}
	}
	views = []View{}
	for {
		looked := 0
		err = do(func() {
			x.before(seen, func(item entry[T]) bool {
				switch {
				case !fits(item.value):
				case len(views) == cmp.Or(q.Limit, api.DefaultLimit):
					next = last.String()
				default:
					views, last = append(views, view(item.value)), item.position
					looked += viewCost - 1
				}
				seen, looked = item.position, looked+1
				return looked < stride && next == ""
			})
		})
		if looked < stride || next != "" || err != nil {
			return views, next, err
		}
		time.Sleep(pause)
	}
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

func badRequest(message string) error {
	return &api.Error{Status: http.StatusBadRequest, Message: message}
}
