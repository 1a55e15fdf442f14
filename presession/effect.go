package presession

// Effect is something that the machine asks its caller to do.
type Effect uint8

// The effects. Between StartRelay and StopRelay media and floor messages are
// forwarded (clauses 6.3.5.3.1 and 6.3.5.3.2); at other times they are not.
const (
	SendConnect    Effect = iota + 1 // send Machine.Connect to the handset
	SendDisconnect                   // send Disconnect to the handset
	InviteCore                       // send the INVITE that a REFER asked for
	AnswerCore                       // answer the controlling server's INVITE with 200
	RingHandset                      // offer the call by re-INVITE
	StartRelay                       // forward between the legs
	StopRelay                        // first stage of release: forward nothing more
	ReleaseCore                      // end the core leg: BYE, CANCEL or a refusal
	FreeCall                         // second stage of release: free the call's resources
	FreeSession                      // free the session's resources
)

var effectNames = map[Effect]string{
	SendConnect: "send Connect", SendDisconnect: "send Disconnect", InviteCore: "invite core",
	AnswerCore: "answer 200", RingHandset: "send re-INVITE", StartRelay: "start relay", StopRelay: "stop relay",
	ReleaseCore: "release core leg", FreeCall: "free call", FreeSession: "free session",
}

func (e Effect) String() string { return effectNames[e] }
