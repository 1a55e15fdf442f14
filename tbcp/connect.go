package tbcp

import "strings"

// Connect tells a client that its pre-established session now carries a call.
// Empty fields are left out.
//
//	| presence mask(2) | session type(1) |O| 7 zero bits |
//	| one item for each mask bit, from the highest down | fill |
type Connect struct {
	SessionType     SessionType
	Override        bool // the caller overrides manual answer
	Inviter         string
	InviterName     string
	SessionIdentity string
	GroupName       string
	Group           string
}

const (
	firstPresenceBit = 0x8000
	overrideBit      = 0x80
)

type connectItem struct {
	code  itemCode
	value *string
}

// items lists the fields in wire order, which is not the order of the specification's prose.
func (m *Connect) items() [5]connectItem {
	return [...]connectItem{
		{itemURI, &m.Inviter},
		{itemName, &m.InviterName},
		{itemURI, &m.SessionIdentity},
		{itemName, &m.GroupName},
		{itemURI, &m.Group},
	}
}

// Type implements Message.
func (Connect) Type() Type { return TypeConnect }

func (m Connect) write(w *writer) {
	var mask uint16
	for i, item := range m.items() {
		if *item.value != "" {
			mask |= firstPresenceBit >> i
		}
	}
	var flags uint8
	if m.Override {
		flags = overrideBit
	}
	w.uint16(mask)
	w.uint8(uint8(m.SessionType))
	w.uint8(flags)
	for _, item := range m.items() {
		if *item.value != "" {
			w.textItem(item.code, *item.value)
		}
	}
}

func readConnect(r *reader) Connect {
	mask := r.uint16()
	m := Connect{SessionType: SessionType(r.uint8()), Override: r.uint8()&overrideBit != 0}
	for i, item := range m.items() {
		if mask&(firstPresenceBit>>i) != 0 {
			r.uint8() // the mask alone says what an item is
			*item.value = string(r.value())
		}
	}
	return m
}

// SessionType is the kind of call.
type SessionType uint8

// The kinds of call.
const (
	SessionNone SessionType = iota
	SessionOneToOne
	SessionAdHoc
	SessionPrearranged
	SessionChat
)

var sessionNames = map[SessionType]string{
	SessionNone: "none", SessionOneToOne: "1-1", SessionAdHoc: "adhoc",
	SessionPrearranged: "prearranged", SessionChat: "chat",
}

// String returns the value that the URI parameter "session" has for t.
func (t SessionType) String() string { return name(sessionNames, t, "type") }

// ParseSessionType reads the value of the URI parameter "session". It gives
// SessionNone for one that it does not know.
func ParseSessionType(parameter string) SessionType {
	for t, known := range sessionNames {
		if strings.EqualFold(known, parameter) {
			return t
		}
	}
	return SessionNone
}

// Disconnect tells a client that the call on its pre-established session has
// ended. It has no body.
type Disconnect struct{}

// Type implements Message.
func (Disconnect) Type() Type { return TypeDisconnect }

func (Disconnect) write(*writer) {}
