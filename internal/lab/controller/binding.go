package controller

import (
	"fmt"
	"slices"

	"github.com/pocedge/pocedge/sip"
)

// MediumID tells the media of a call apart. Number counts those of one type from 1.
type MediumID struct {
	Type   sip.MediaType
	Number int
}

func (id MediumID) String() string {
	if id.Number > 1 {
		return fmt.Sprint(id.Type, " ", id.Number)
	}
	return string(id.Type)
}

var speech = MediumID{sip.Audio, 1}

// allMedia are what a call can carry, speech first. The bound keeps one offer from taking every port.
var allMedia = []MediumID{
	speech, {sip.Video, 1}, {sip.Audio, 2}, {sip.Video, 2}, {sip.Audio, 3}, {sip.Video, 3}, {sip.Audio, 4}, {sip.Video, 4},
}

// binding is where a description has a medium and its floor; -1 is nowhere.
type binding struct{ media, floor int }

// bind finds the wanted media in a description. One that has a line in layout
// keeps it, and the others take the free lines of their type in order.
func bind(d *sip.Description, wanted []MediumID, layout []line) map[MediumID]binding {
	bindings, free := map[MediumID]binding{}, slices.Clone(d.Media)
	take := func(id MediumID, at int) bool {
		m := free[at]
		if m.Type != id.Type || !m.Enabled() || !m.IsRTP() || m.IsSecure() {
			return false
		}
		b := binding{at, floorOf(m, id, free)}
		if b.floor >= 0 {
			free[b.floor] = sip.Media{}
		} else if id != speech {
			return false
		}
		bindings[id], free[at] = b, sip.Media{}
		return true
	}
	for _, id := range wanted {
		if at := position(layout, id, false); at >= 0 && at < len(free) {
			take(id, at)
		}
	}
	for _, id := range wanted {
		_, bound := bindings[id]
		for at := 0; !bound && at < len(free); at++ {
			bound = take(id, at)
		}
	}
	return bindings
}

// floorOf finds the floor that names a line's label. One that names none is the speech's.
func floorOf(m sip.Media, id MediumID, lines []sip.Media) int {
	at := slices.IndexFunc(lines, func(f sip.Media) bool { return f.IsFloor() && f.Enabled() && slices.Contains(f.Controls, m.Label) })
	if at < 0 && id == speech {
		return slices.IndexFunc(lines, func(f sip.Media) bool { return f.IsFloor() && f.Enabled() && len(f.Controls) == 0 })
	}
	return at
}

func (b binding) lines(d *sip.Description) (media, control sip.Media) {
	if b.floor >= 0 && b.floor < len(d.Media) && d.Media[b.floor].IsFloor() {
		control = d.Media[b.floor]
	}
	if b.media >= 0 && b.media < len(d.Media) {
		media = d.Media[b.media]
	}
	return media, control
}
