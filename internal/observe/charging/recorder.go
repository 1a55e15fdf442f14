package charging

import "github.com/pocedge/pocedge/internal/observe/event"

// Sink is where new records go: the file, or a journal in front of it.
type Sink interface{ Append(...Record) }

// File is what a journal needs of a Writer.
type File interface {
	Sink
	Replay(...Record)
	Notify(func())
	Written() (ids []string)
	Close() error
}

// Recorder makes a record of each call that ends. Without a Sink it does nothing.
type Recorder struct {
	Node string
	Sink Sink
}

// Observe takes an event.
func (r Recorder) Observe(e event.Event) {
	if ended, ok := e.(event.CallEnded); ok && r.Sink != nil {
		r.Sink.Append(NewRecord(ended.Call, r.Node))
	}
}
