package console

import (
	"context"
	"io"
	"regexp"
	"strings"
	"time"
	"unicode"
	"unicode/utf8"

	"github.com/pocedge/pocedge/internal/lab/handset"
)

const (
	ctrlC, ctrlD = 0x03, 0x04
	escape       = 0x1b
	backspace    = 0x7f
	// keyRepeat is above the delay after which keyboards repeat. A terminal does not
	// report that a key was let go, and a held space bar must not flap the floor.
	keyRepeat = 700 * time.Millisecond
)

// specialKey matches what an arrow or function key sends.
var specialKey = regexp.MustCompile(`\x1b(\[[0-?]*[ -/]*[@-~]|O.)`)

func readKeys(ctx context.Context, keyboard io.Reader, keys chan<- string, hangUp func()) {
	defer hangUp()
	buffer := make([]byte, 1024)
	for {
		n, err := keyboard.Read(buffer)
		if err != nil {
			return
		}
		select {
		case keys <- string(buffer[:n]):
		case <-ctx.Done():
			return
		}
	}
}

func (c *console) help() {
	c.print("space talk or stop · c call · a answer · l leave · q quit")
	if len(c.lines) > 1 {
		c.print("tab next session · p primary · k lock")
	}
}

// typed acts on one read from the keyboard, and reports whether to go on.
func (c *console) typed(ctx context.Context, keys string) bool {
	for _, key := range specialKey.ReplaceAllString(keys, "") {
		switch {
		case key == ctrlC, key == ctrlD, key == 'q' && c.dialled == nil:
			return false
		case c.dialled != nil:
			c.dial(key)
		default:
			c.command(ctx, key)
		}
	}
	return true
}

func (c *console) command(ctx context.Context, key rune) {
	l := c.lines[c.selected]
	switch key {
	case ' ':
		if time.Since(c.lastSpace) > keyRepeat {
			c.toggleTalk(l)
		}
		c.lastSpace = time.Now()
	case 'c':
		c.dialled = new("")
	case 'a':
		c.complain(l.session.Accept())
	case 'l':
		c.background(ctx, l.session.Leave, func() {})
	case '\t':
		c.selected = (c.selected + 1) % len(c.lines)
	case 'p':
		c.prefer(ctx, l, handset.Preferences{Primary: !l.preferences.Primary, Locked: l.preferences.Locked})
	case 'k':
		c.prefer(ctx, l, handset.Preferences{Primary: l.preferences.Primary, Locked: !l.preferences.Locked})
	case '?', 'h':
		c.help()
	}
}

func (c *console) toggleTalk(l *line) {
	if l.pressed != "" {
		l.session.Release()
		l.pressed = ""
	} else if err := l.session.Press(c.plan.Speech); err != nil {
		c.complain(err)
	} else {
		l.pressed = "asking for the floor"
	}
}

// prefer takes primary and lock away from the other sessions, since each belongs to one.
func (c *console) prefer(ctx context.Context, chosen *line, wanted handset.Preferences) {
	for _, l := range c.lines {
		next := wanted
		if l != chosen {
			next = handset.Preferences{Primary: l.preferences.Primary && !wanted.Primary, Locked: l.preferences.Locked && !wanted.Locked}
		}
		if next != l.preferences {
			c.background(ctx, func(ctx context.Context) error { return l.session.Prefer(ctx, next) }, func() { l.preferences = next })
		}
	}
}

// dial takes a key at the call prompt.
func (c *console) dial(key rune) {
	text := *c.dialled
	switch {
	case key == escape:
		c.dialled = nil
	case key == backspace || key == '\b':
		_, size := utf8.DecodeLastRuneInString(text)
		*c.dialled = text[:len(text)-size]
	case key == '\r' || key == '\n':
		c.dialled = nil
		parse := handset.ParseTarget
		if name, isChat := strings.CutPrefix(strings.TrimSpace(text), "#"); isChat {
			parse, text = handset.ParseChat, name
		}
		if target, err := parse(text, c.plan.User.URI.Host()); err != nil {
			c.complain(err)
		} else {
			c.call(c.lines[c.selected], target)
		}
	case unicode.IsGraphic(key):
		*c.dialled += string(key)
	}
}

func (c *console) call(l *line, target handset.Target) {
	if err := l.session.Call(target, nil); err != nil {
		c.complain(err)
	} else {
		l.phase = calling
	}
}
