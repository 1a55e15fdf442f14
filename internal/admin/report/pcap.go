package report

import (
	"fmt"

	"github.com/pocedge/pocedge/internal/admin/api"
	"github.com/pocedge/pocedge/internal/observe/capture"
)

// Capture adds a traced event to a pcapng file, if it is a message or a packet.
// SIP that went over TCP or TLS is written as clear UDP, and its comment says so.
func Capture(file *capture.Stream, e api.Event) error {
	if e.Kind == api.Burst || e.Kind == api.Note {
		return nil
	}
	comment := fmt.Sprintf("%s to %s, %s", e.From, e.To, e.Transport)
	if e.Kernel {
		comment += ", kernel"
	}
	return file.Write(capture.Datagram{At: e.Time, From: e.Source, To: e.Destination, Payload: e.Data}, e.Length, comment)
}
