package floor

// State is a state of the general machine.
type State uint8

// The G states. PlayingOut is ours: the talker has finished, and what was
// buffered after an early grant is still going out.
const (
	Idle State = iota
	Taken
	PendingRelease
	PendingRevoke
	PlayingOut
	Releasing
	Stopped
)

func (s State) String() string {
	return [...]string{"Idle", "Taken", "pending Release", "pending Revoke", "playing out", "Releasing", "Start-stop"}[s]
}

// ClientState is a state of one client's machine.
type ClientState uint8

// The U states.
const (
	ClientIdle    ClientState = iota // not permitted and Idle
	ClientTaken                      // not permitted and Taken
	Permitted                        // it has the floor
	ClientRevoked                    // pending Revoke: it has the floor until the grace ends
	Waiting                          // waiting Revoke: it may not ask until T9 fires
	Unpermitted                      // not permitted but sends media
	ClientReleasing
)

func (s ClientState) String() string {
	return [...]string{"Idle", "Taken", "permitted", "pending Revoke", "waiting Revoke", "sends media", "Releasing"}[s]
}
