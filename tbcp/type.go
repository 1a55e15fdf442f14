package tbcp

import "fmt"

// Type is the RTCP APP subtype that tells the messages apart.
type Type uint8

// The message types. Taken has two: the second asks for an Ack.
const (
	TypeRequest        Type = 0
	TypeGranted        Type = 1
	TypeTaken          Type = 2
	TypeDeny           Type = 3
	TypeRelease        Type = 4
	TypeIdle           Type = 5
	TypeRevoke         Type = 6
	TypeAck            Type = 7
	TypeQueueRequest   Type = 8
	TypeQueueResponse  Type = 9
	TypeDisconnect     Type = 11
	TypeConnect        Type = 15
	TypeTakenAckWanted Type = 18

	maxType Type = 31
)

var typeNames = map[Type]string{
	TypeRequest: "Request", TypeGranted: "Granted", TypeTaken: "Taken", TypeDeny: "Deny",
	TypeRelease: "Release", TypeIdle: "Idle", TypeRevoke: "Revoke", TypeAck: "Ack",
	TypeQueueRequest: "QueueRequest", TypeQueueResponse: "QueueResponse",
	TypeDisconnect: "Disconnect", TypeConnect: "Connect", TypeTakenAckWanted: "Taken",
}

// String returns the message's logical name.
func (t Type) String() string { return name(typeNames, t, "subtype") }

// name looks up a code, and spells one that a later protocol version added as a number.
func name[Code ~uint8 | ~uint16](names map[Code]string, code Code, kind string) string {
	if known, ok := names[code]; ok {
		return known
	}
	return fmt.Sprintf("%s %d", kind, uint16(code))
}
