// Package floor is one Media-floor Control Entity of the Controlling function:
// the general machine (clause 6.4.4 of the OMA PoC User Plane) and a machine for
// each client (6.4.5). A call has one Floor for speech and one for each further
// medium, and they know nothing of each other.
//
// The machines do no I/O. Each method is an event and returns the effects for
// the caller to carry out, in order. Afterwards the caller arms one timer for
// Deadline, and calls Expire when it fires.
//
//	        Request, queue                Release
//	Idle ─────────────────────▶ Taken ─────────────▶ PendingRelease
//	 ▲ ▲       Release, T1       │ │ T2, pre-emption    │ │ T2
//	 │ └─────────────────────────┘ ▼                    │ │
//	 ├◀────────────────────── PendingRevoke ◀───────────│─┘
//	 │  last packet, T1, T3                             │
//	 └◀─────────────────────────────────────────────────┘
//	                    last packet, T1
package floor

import (
	"slices"
	"time"

	"github.com/pocedge/pocedge/tbcp"
)

// Settings are what the specification leaves to the server.
type Settings struct {
	T1 time.Duration // end of media
	T2 time.Duration // longest burst
	T3 time.Duration // grace after Revoke
	T4 time.Duration // inactivity; zero is never
	T7 time.Duration // before the first repeat of Idle; the gaps grow as Fibonacci's numbers
	T8 time.Duration // between Revokes
	T9 time.Duration // retry-after
	// Pause stands in for T1 when the talker has no floor line, and so no Release.
	Pause         time.Duration
	IdleRepeats   int
	RevokeRepeats int // to a client that sends without permission
	Buffer        int // packets kept after an early grant
}

// MaxT1 is the longest T1 that clients reckon with (9.2.1.4).
const MaxT1 = 6 * time.Second

// Defaults returns the usual settings.
func Defaults() Settings {
	const s = time.Second
	return Settings{
		T1: 4 * s, T2: 30 * s, T3: 3 * s, T4: 30 * s, T7: s, T8: s, T9: 5 * s, Pause: s,
		IdleRepeats: 11, RevokeRepeats: 3, Buffer: 500,
	}
}

// ID tells a floor's clients apart. It is never empty.
type ID string

// Member is what signalling has settled about a client.
type Member struct {
	ID        ID
	URI, Name string // for Taken
	// MaxPriority caps the client's requests; PriorityNone is listen only.
	MaxPriority   tbcp.Priority
	Queuing       bool
	Timestamps    bool
	Distinguished bool // the "1" of 1-many-1
	Plain         bool // it has no floor line, and speech is its request
	OnHold        bool
}

// Floor is plain data, changed only through its methods.
type Floor struct {
	Settings Settings
	Kind     Kind
	State    State
	Clients  []*Client
	Burst    Burst // while someone has the floor
	Queue    []Request
	// Expecting is set while invited users have still to answer.
	Expecting bool
	// Inactive is set from the firing of T4 until the next grant.
	Inactive  bool
	IdlesSent int // repeats in this silence
	Timers    Timers

	now     time.Time // of the event in hand
	effects []Effect  // of the event in hand
}

// Kind is what sets one floor apart from another.
type Kind struct {
	OneManyOne bool // ordinary members are heard by the distinguished one alone
	NotSpeech  bool
}

// New makes a floor that is Idle. Its timers start with its first client.
func New(settings Settings, kind Kind) *Floor { return &Floor{Settings: settings, Kind: kind} }

// Arrival is how a client came to the call.
type Arrival uint8

// Only a caller's INVITE or REFER counts as a request for the floor (6.4.2).
const (
	Listener Arrival = iota // invited, rejoining, or joining a chat group
	Caller
)

// Join adds a client whose SIP session has been established.
func (f *Floor) Join(now time.Time, m Member, arrival Arrival) []Effect {
	return f.event(now, func() {
		if len(f.Clients) == 0 { // 6.4.4.1.1; until now the call was only ringing
			f.Inactive = false
			f.enterIdle()
		}
		if f.client(m.ID) == nil {
			c := &Client{Member: m, SSRC: tbcp.UnknownSSRC}
			f.Clients = append(f.Clients, c)
			f.sessionInitiated(c, arrival)
		}
	})
}

// Expect says whether invited users have still to answer. While they have, a
// lone client is granted the floor and its media is buffered (6.4.2).
func (f *Floor) Expect(now time.Time, expecting bool) []Effect {
	return f.event(now, func() { f.Expecting = expecting })
}

// Update takes what a new offer changed, such as hold.
func (f *Floor) Update(now time.Time, m Member) []Effect {
	return f.clientEvent(now, m.ID, func(c *Client) { f.update(c, m) })
}

// Message takes a floor message from a client.
func (f *Floor) Message(now time.Time, from ID, ssrc uint32, m tbcp.Message) []Effect {
	return f.clientEvent(now, from, func(c *Client) {
		switch m := m.(type) {
		case tbcp.Request:
			c.SSRC = ssrc
			f.receiveRequest(c, m)
		case tbcp.Release:
			f.receiveRelease(c, m)
		case tbcp.QueueRequest:
			f.sendPosition(c)
		}
	})
}

// Media takes an RTP packet from a client. The floor may keep p.Bytes.
func (f *Floor) Media(now time.Time, from ID, p Packet) []Effect {
	return f.clientEvent(now, from, func(c *Client) { f.receiveMedia(c, p) })
}

// Leave is the first stage of one client's release (6.4.3): nothing more goes
// to it or is taken from it.
func (f *Floor) Leave(now time.Time, id ID) []Effect {
	return f.clientEvent(now, id, func(c *Client) {
		c.State, c.Timers = ClientReleasing, Timers{}
		f.withdraw(c)
		if f.Burst.Talker == id {
			f.dropBuffer()
			f.endBurst()
		}
	})
}

// Left is the second stage, once the client's SIP session has ended.
func (f *Floor) Left(now time.Time, id ID) []Effect {
	effects := f.Leave(now, id)
	f.Clients = slices.DeleteFunc(f.Clients, func(c *Client) bool { return c.ID == id })
	return effects
}

// Release is the first stage of the call's release (6.4.4.6.1).
func (f *Floor) Release() {
	if f.State != Stopped {
		*f = Floor{State: Releasing, Clients: f.Clients}
		for _, c := range f.Clients {
			c.State, c.Timers = ClientReleasing, Timers{}
		}
	}
}

// Released is the second stage (6.4.4.7.1), after which the floor holds nothing.
func (f *Floor) Released() { *f = Floor{State: Stopped} }

// event runs handle, and then what follows from any change of listeners or queue.
func (f *Floor) event(now time.Time, handle func()) []Effect {
	if f.State == Releasing || f.State == Stopped {
		return nil
	}
	f.now = now
	handle()
	f.startPlayout()
	f.checkListeners()
	f.reportPositions()
	effects := f.effects
	f.effects = nil
	return effects
}

func (f *Floor) clientEvent(now time.Time, id ID, handle func(*Client)) []Effect {
	return f.event(now, func() {
		if c := f.client(id); c != nil && c.State != ClientReleasing {
			handle(c)
		}
	})
}

func (f *Floor) client(id ID) *Client {
	for _, c := range f.Clients {
		if c.ID == id {
			return c
		}
	}
	return nil
}

// present lists the clients that are not being released.
func (f *Floor) present() []*Client {
	return slices.DeleteFunc(slices.Clone(f.Clients), func(c *Client) bool { return c.State == ClientReleasing })
}

// listeners lists those whom talker's media is for, on hold or not.
func (f *Floor) listeners(talker *Client) []*Client {
	return slices.DeleteFunc(f.present(), func(c *Client) bool {
		return c == talker || f.Kind.OneManyOne && !talker.Distinguished && !c.Distinguished
	})
}
