package presession

// State is a state of clause 6.3.5.
type State uint8

// The states. Stopped is the specification's Start-stop, once the session has ended.
const (
	NotInUse State = iota
	InUse
	Releasing
	Stopped
)

func (s State) String() string {
	return [...]string{"Not_in_use", "In_use", "Releasing", "Start-stop"}[s]
}

// Phase divides InUse by what the call is waiting for.
type Phase uint8

// The phases of a call.
const (
	NoCall     Phase = iota // the state is not InUse
	Calling                 // waiting for the controlling server's answer
	Ringing                 // waiting for the user's answer
	Connecting              // relaying, and waiting for the Ack of Connect
	Connected               // relaying
)

func (p Phase) String() string {
	return [...]string{"no call", "calling", "ringing", "connecting", "connected"}[p]
}
