// Package legtest plays the peers of the leg and call machines in script tests.
// It stands in for the transaction layer, the edge's dispatch, the relay's ports and the clock.
//
// A line that starts with a peer's name is what that peer sends:
//
//	handset INVITE sdp=PCMA     a first INVITE; the word nat puts the peer behind one
//	handset re-INVITE           any other request goes in the dialog, or "outside" any
//	handset/2 PRACK             in the peer's second dialog; rseq=1 names an earlier response
//	server 183 RSeq=1           a response to the edge's latest open request, here a reliable one
//	server/2 200 INVITE         from a second fork, and to the latest request of that method
//	server timeout              the 408 that a transaction makes up; "unreachable" is its 503, "cancelled" its 487
//	handset no-ACK              the edge's 2xx has been repeated for long enough
//
// An option with a capital is a header, and body= is the body. In both _ stands for a
// space, and in a body | for a line end. An empty value leaves a usual header out.
//
// SDP is written, and printed, as its lines joined by +. A line is TBCP or a list of codecs, and may
// go on with :off, :srtp or an attribute such as :sendonly or :label=1. sdp=bad cannot be read.
// The relay refuses port=1 on sight, and port=5060 only when it comes to use it.
//
// The other lines are:
//
//	after 2s            time passes, with an arrow for each time that a timer does something
//	given a session     the case of that title in testdata/given.txt, without its arrows
//	show Min-SE cause   print these headers too, or: URI, From, CSeq, cause, version, ports, dialogs
//	room 1              the relay can open the ports of so many more legs
package legtest
