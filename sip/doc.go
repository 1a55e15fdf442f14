// Package sip is the signalling that push-to-talk needs: transports, dialogs on
// sipgo's transactions, digest authentication, SDP and the PoC bodies.
//
// A Loop runs events one at a time, and a socket's messages in the order they came,
// except that new requests give way to the others when it falls far behind. An
// Agent owns some listeners and calls its handler on a Loop. Unless a method
// says otherwise, the methods of Agent, ServerTx and ClientTx must be called on
// that Loop; they never block, and their callbacks run there too.
//
// A Dialog is plain data with no tie to an Agent, so it can be stored and used
// by another process.
//
// Only Agent.Locate resolves host names. A name in a message from the network is
// never looked up: it is taken to mean the peer that sent the message.
package sip
