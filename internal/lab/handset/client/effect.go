package client

import "github.com/pocedge/pocedge/tbcp"

// Effect is something that a machine asks its caller to do.
type Effect struct {
	Action  Action
	Message tbcp.Message // for Send and Notify
}

// Action is the kind of an effect.
type Action uint8

// The actions.
const (
	Send         Action = iota + 1 // send the message to the server
	Notify                         // show the message to the user
	Play                           // play the packet that Media reported
	StartSpeech                    // speech may be sent from now on
	StopSpeech                     // send no more speech
	TimeOut                        // tell the user that the request was never answered
	LoseRequest                    // tell the user that the request ended without Granted or Deny
	SendRefer                      // start a call by REFER
	SendReferBye                   // leave the call by REFER with method=BYE
	StartCall                      // the session now carries a call
	EndCall                        // the session carries it no longer
	FreeSession                    // free the session's resources
)

var actionNames = map[Action]string{
	Send: "send", Notify: "notify", Play: "play", StartSpeech: "start speech", StopSpeech: "stop speech",
	TimeOut: "time out", LoseRequest: "lose request", SendRefer: "send REFER", SendReferBye: "send REFER BYE",
	StartCall: "start call", EndCall: "end call", FreeSession: "free session",
}

func (a Action) String() string { return actionNames[a] }

func send(m tbcp.Message) Effect   { return Effect{Send, m} }
func notify(m tbcp.Message) Effect { return Effect{Notify, m} }
func do(a Action) Effect           { return Effect{Action: a} }
