package sip

import (
	"cmp"
	"errors"
	"net/netip"
	"strconv"
	"strings"
)

const branchCookie = "z9hG4bK"

// via is one hop: SIP/2.0/transport host:port;params.
type via struct {
	transport string
	sentBy    string
	host      string
	port      uint16
	params    Params
}

func parseVia(text string) (via, error) {
	head, params := cutParams(text)
	_, rest, _ := strings.Cut(head, "/")
	_, rest, _ = strings.Cut(rest, "/")
	transport, sentBy := cutWord(rest)
	if sentBy == "" {
		return via{}, errors.New("expected SIP/2.0/transport and a host")
	}
	v := via{transport: strings.ToUpper(transport), sentBy: withoutSpace(sentBy), params: params}
	var ok bool
	if v.host, v.port, ok = splitHostPort(v.sentBy); !ok {
		return via{}, errors.New("invalid host or port")
	}
	return v, nil
}

func (v via) String() string { return "SIP/2.0/" + v.transport + " " + v.sentBy + string(v.params) }

func (v via) branch() string { return v.params.Get("branch") }

func (v via) source() netip.Addr {
	addr, _ := netip.ParseAddr(strings.Trim(cmp.Or(v.params.Get("received"), v.host), "[]"))
	return addr.Unmap().WithZone("")
}

// stamped records where the request really came from (RFC 3261 18.2.1, RFC 3581).
func (v via) stamped(source netip.AddrPort) via {
	wantsPort := v.params.Has("rport")
	if !wantsPort && v.isAt(source.Addr()) {
		return v
	}
	stamp := append(make([]byte, 0, 192), v.params.Without("rport", "received")...)
	if wantsPort {
		stamp = strconv.AppendUint(append(stamp, ";rport="...), uint64(source.Port()), 10)
	}
	v.params = Params(source.Addr().AppendTo(append(stamp, ";received="...)))
	return v
}

func (v via) isAt(addr netip.Addr) bool { return v.host == string(addr.AppendTo(make([]byte, 0, 64))) }

// replyFlow returns the way for responses. They never go to another host than
// the source, and a sender behind NAT gets them at its source port even if it
// forgot to ask with rport.
func (v via) replyFlow(arrived Flow) Flow {
	if arrived.Transport == UDP && !v.params.Has("rport") && v.isAt(arrived.Remote.Addr()) {
		arrived.Remote = netip.AddrPortFrom(arrived.Remote.Addr(), cmp.Or(v.port, UDP.defaultPort()))
	}
	return arrived
}
