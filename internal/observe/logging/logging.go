// Package logging makes the edge's logger, which a flood cannot use to fill a disk.
package logging

import (
	"context"
	"fmt"
	"io"
	"log/slog"
	"reflect"
	"regexp"
	"sync"

	"github.com/pocedge/pocedge/internal/config"
	"golang.org/x/time/rate"
)

// Each message has its own allowance, so that a flood of one hides no other.
const (
	linesPerSecond = 10
	burst          = 100
	// maxMessages is far above our constant ones. Those that libraries make up share an allowance beyond it.
	maxMessages = 1000
)

// New returns a logger that writes to w. A line that follows suppressed ones
// with the same message says how many there were. Debug lines are not limited.
func New(w io.Writer, c config.Log) *slog.Logger {
	options := &slog.HandlerOptions{Level: c.Level, ReplaceAttr: tidy}
	var inner slog.Handler = slog.NewTextHandler(w, options)
	if c.Format == config.LogJSON {
		inner = slog.NewJSONHandler(w, options)
	}
	return slog.New(handler{inner, &allowances{byMessage: map[string]*allowance{}}})
}

var urlPassword = regexp.MustCompile(`(://[^/@:\s]*):[^/@\s]+@`)

// tidy hides the password in any URL, and gives JSON the names that text has in place of numbers.
func tidy(_ []string, attr slog.Attr) slog.Attr {
	value := attr.Value.Any()
	_, isError := value.(error)
	_, isNamed := value.(fmt.Stringer)
	if isError || reflect.ValueOf(value).Kind() == reflect.String || isNamed && attr.Value.Kind() == slog.KindAny {
		attr.Value = slog.StringValue(urlPassword.ReplaceAllString(fmt.Sprint(value), "$1:xxxxx@"))
	}
	return attr
}

type handler struct {
	slog.Handler
	allowances *allowances
}

type allowances struct {
	mu        sync.Mutex
	byMessage map[string]*allowance
}

type allowance struct {
	*rate.Limiter
	suppressed int
}

func (a *allowances) take(record slog.Record) (suppressed int, allowed bool) {
	a.mu.Lock()
	defer a.mu.Unlock()
	message := record.Message
	if a.byMessage[message] == nil && len(a.byMessage) >= maxMessages {
		message = ""
	}
	own, ok := a.byMessage[message]
	if !ok {
		own = &allowance{Limiter: rate.NewLimiter(linesPerSecond, burst)}
		a.byMessage[message] = own
	}
	if !own.AllowN(record.Time, 1) {
		own.suppressed++
		return 0, false
	}
	suppressed, own.suppressed = own.suppressed, 0
	return suppressed, true
}

func (h handler) Handle(ctx context.Context, record slog.Record) error {
	if record.Level > slog.LevelDebug {
		suppressed, allowed := h.allowances.take(record)
		if !allowed {
			return nil
		} else if suppressed > 0 {
			record = record.Clone()
			record.AddAttrs(slog.Int("suppressed", suppressed))
		}
	}
	return h.Handler.Handle(ctx, record)
}

func (h handler) WithAttrs(attrs []slog.Attr) slog.Handler {
	return handler{h.Handler.WithAttrs(attrs), h.allowances}
}

func (h handler) WithGroup(name string) slog.Handler {
	return handler{h.Handler.WithGroup(name), h.allowances}
}
