package floor

import (
	"math"
	"time"

	"github.com/pocedge/pocedge/tbcp"
)

// Effect is something that the floor asks its caller to do.
type Effect interface{ effect() }

// Send sends a floor message.
type Send struct {
	To      ID
	Message tbcp.Message
}

// Forward sends a talker's packet to its listeners.
type Forward struct {
	From   ID
	To     []ID
	Packet Packet
}

// Drop reports packets that go nowhere.
type Drop struct {
	Reason  DropReason
	Packets int
}

// Expel asks for the release of a client that no Revoke stops from sending.
type Expel struct{ Client ID }

// Inactive reports that T4 fired. The call is released once it has on every floor.
type Inactive struct{}

func (Send) effect()     {}
func (Forward) effect()  {}
func (Drop) effect()     {}
func (Expel) effect()    {}
func (Inactive) effect() {}

// DropReason says why media was not forwarded.
type DropReason string

// The reasons for Drop.
const (
	NoPermission DropReason = "no permission"
	Late         DropReason = "late"
	BufferFull   DropReason = "buffer full"
	Unplayed     DropReason = "unplayed"
)

func (f *Floor) emit(e Effect) { f.effects = append(f.effects, e) }

func (f *Floor) send(c *Client, m tbcp.Message) {
	if !c.Plain {
		f.emit(Send{c.ID, m})
	}
}

var denyPhrases = map[tbcp.DenyReason]string{
	tbcp.DenyTaken:           "Another PoC User has permission",
	tbcp.DenyServerFault:     "Internal PoC Server error",
	tbcp.DenySoleParticipant: "Only one Participant in the PoC Session",
	tbcp.DenyRetryAfter:      "Retry-after timer has not expired",
	tbcp.DenyListenOnly:      "Receive only",
	tbcp.DenyNoReceiver:      "No one receives that Media",
}

func (f *Floor) deny(c *Client, reason tbcp.DenyReason) {
	f.send(c, tbcp.Deny{Reason: reason, Phrase: denyPhrases[reason]})
}

// sendGranted gives the time that is left, so that a repeat does not promise a fresh T2.
func (f *Floor) sendGranted(c *Client) {
	left := f.Settings.T2
	if due := f.Timers[T2]; !due.IsZero() {
		left = due.Sub(f.now)
	}
	f.send(c, tbcp.Granted{StopTalking: seconds(left), Participants: f.participants()})
}

// sendState tells a client who has the floor, if anybody else does.
func (f *Floor) sendState(c *Client) {
	talker := f.client(f.Burst.Talker)
	if talker == nil || talker == c {
		f.send(c, tbcp.Idle{})
		return
	}
	f.send(c, tbcp.Taken{SSRC: talker.SSRC, URI: talker.URI, Name: talker.Name, Participants: f.participants()})
}

func (f *Floor) sendRevoke(c *Client) {
	revoke := tbcp.Revoke{Reason: c.Revoked}
	if c.Revoked == tbcp.RevokeTooLong {
		revoke.RetryAfter = seconds(f.Settings.T9)
	}
	f.send(c, revoke)
	c.Timers[T8] = f.now.Add(f.Settings.T8)
}

func (f *Floor) participants() uint16 { return uint16(min(len(f.present()), math.MaxUint16)) }

// seconds rounds up, since 0 means unknown.
func seconds(d time.Duration) tbcp.Seconds {
	return tbcp.Seconds(min(max(math.Ceil(d.Seconds()), 1), math.MaxUint16))
}
