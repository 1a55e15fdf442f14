package call

// State says what a call waits for.
type State uint8

// The states.
const (
	New            State = iota // the event that makes it is not over
	Inviting                    // the edge's INVITE waits for a callee's answer
	Ringing                     // the re-INVITE in a session waits for the user's answer
	AwaitingPrack               // the callee has answered, and the caller's 200 waits for the PRACK of early SDP
	AwaitingAnswer              // the callee's 2xx had the offer, and the caller's ACK will have the answer
	Established
	Recovering // it was taken over, and its server is asked whether it still stands
	Releasing  // it is over, and its ports wait for the Ack of Disconnect
	Ended
)

func (s State) String() string {
	return [...]string{"New", "Inviting", "Ringing", "AwaitingPrack", "AwaitingAnswer", "Established", "Recovering", "Releasing", "Ended"}[s]
}

// Media says what the relay does with a call's packets.
type Media uint8

// The states of media.
const (
	Unjoined Media = iota // a leg has no ports yet
	Holding               // packets that overtake the answer are kept
	Relaying
	Stopped
)

func (m Media) String() string { return [...]string{"Unjoined", "Holding", "Relaying", "Stopped"}[m] }
