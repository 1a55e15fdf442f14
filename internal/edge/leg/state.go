package leg

// State is a state of the dialog (RFC 3261 section 12). Its numbers are stored.
type State uint8

// The states.
const (
	Early State = iota // the first INVITE has no final response
	Confirmed
	Terminated
)

func (s State) String() string { return [...]string{"Early", "Confirmed", "Terminated"}[s] }

// Negotiation says what the leg's open INVITE or UPDATE waits for. One is open at a time (RFC 3261 14.1).
type Negotiation uint8

// The states of negotiation.
const (
	Stable     Negotiation = iota // none is open
	Answering                     // the peer's request waits for the owner to accept or refuse it
	Accepted                      // the edge's 2xx waits for its ACK
	OfferIn2xx                    // the edge's 2xx has an offer, and waits for the answer in the ACK
	Inviting                      // the edge's first INVITE waits for a final response
	Offering                      // the edge's re-INVITE or UPDATE waits for a final response
	HoldingAck                    // the peer's 2xx waits for the owner to have it acknowledged
)

func (n Negotiation) String() string {
	return [...]string{"Stable", "Answering", "Accepted", "OfferIn2xx", "Inviting", "Offering", "HoldingAck"}[n]
}

// Role is the edge's part in the leg's first INVITE.
type Role uint8

// The roles.
const (
	UAS            Role = iota // the peer sent it
	UAC                        // the edge sent it
	PreEstablished             // a handset sent it, for a session that serves one call after another
)

// Capability is what a peer's Allow has said about a method. Its numbers are stored.
type Capability uint8

// The capabilities.
const (
	Unstated Capability = iota
	Allowed
	NotAllowed
)
