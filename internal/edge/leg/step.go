package leg

import "time"

// Step is the passage of one event through the machines: its time goes in, and its effects come out.
type Step struct {
	Now     time.Time
	effects []Effect
}

// Emit adds an effect.
func (s *Step) Emit(e Effect) { s.effects = append(s.effects, e) }

// Effects removes the effects and returns them, in the order in which to carry them out.
func (s *Step) Effects() []Effect {
	effects := s.effects
	s.effects = nil
	return effects
}

// IsDue reports whether a deadline is set and has come.
func (s *Step) IsDue(deadline time.Time) bool { return !deadline.IsZero() && !s.Now.Before(deadline) }

// Earliest returns the earlier of two deadlines. One that is zero is not set.
func Earliest(a, b time.Time) time.Time {
	if a.IsZero() || !b.IsZero() && b.Before(a) {
		return b
	}
	return a
}
