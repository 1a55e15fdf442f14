// Package event is what an edge tells of its messages, sessions and calls, without knowing who listens.
//
// An event is told as it happens, so its reader's clock gives its time unless it
// carries one. It is told on the edge's loop unless its comment says otherwise.
// A call is named by the ID of its api.Call.
package event

// Event is one of this package's structs, by value.
type Event interface{ event() }

func (Message) event()       {}
func (Dropped) event()       {}
func (Limited) event()       {}
func (Request) event()       {}
func (Refused) event()       {}
func (SessionOpened) event() {}
func (SessionEnded) event()  {}
func (ConnectSent) event()   {}
func (TimerRepeated) event() {}
func (TimerGaveUp) event()   {}
func (CallBegan) event()     {}
func (CallRestored) event()  {}
func (LegBound) event()      {}
func (CallEnded) event()     {}
func (CallForgotten) event() {}
func (Floor) event()         {}
func (Granted) event()       {}
func (BurstBegan) event()    {}
func (RTCP) event()          {}
func (Report) event()        {}
