package handset

import (
	"cmp"
	"context"
	"fmt"
	"time"

	"github.com/pocedge/pocedge/internal/lab/audio"
)

// openTimeout is shorter than SIP's 32 s, so that a wrong address shows soon.
const openTimeout = 10 * time.Second

// TimeLayout starts each line of a log.
const TimeLayout = "15:04:05.000"

// Plan is what a user asks of a handset at the start, at the keyboard or in a script.
type Plan struct {
	Config
	Sessions []Preferences
	Calls    []Target // one for each of the first sessions
	Speech   []int16
	// Recording, if set, takes what is heard.
	Recording *audio.Recording
}

// Open starts the handset and establishes its sessions.
func (p Plan) Open(ctx context.Context) (*Handset, []*Session, error) {
	ctx, cancel := context.WithTimeout(ctx, openTimeout)
	defer cancel()
	p.Simultaneous = p.Simultaneous || len(p.Sessions) > 1
	h, err := Start(ctx, p.Config)
	if err != nil {
		return nil, nil, err
	}
	sessions := make([]*Session, len(p.Sessions))
	for i, preferences := range p.Sessions {
		if sessions[i], err = h.Open(ctx, preferences); err != nil {
			h.Close()
			return nil, nil, err
		}
	}
	return h, sessions, nil
}

// Record adds the speech of a Heard event to the recording.
func (p Plan) Record(e Event) error {
	if e.Kind != Heard || p.Recording == nil {
		return nil
	}
	if err := p.Recording.Write(e.Burst.Speech()); err != nil {
		return fmt.Errorf("cannot record: %w", err)
	}
	return nil
}

// Line is an event as a log shows it.
func (p Plan) Line(e Event) string {
	line := e.At.Format(TimeLayout) + "  "
	if len(p.Sessions) > 1 {
		line += fmt.Sprintf("[%d] ", e.Session.Number)
	}
	return line + e.String()
}

// Finish closes the handset and passes on the events that nobody has read,
// among them the burst that closing cut short.
func (h *Handset) Finish(take func(Event) error) error {
	err := h.Close()
	for e, ok := h.inbox.take(); ok; e, ok = h.inbox.take() {
		err = cmp.Or(err, take(e))
	}
	return err
}
