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
	head, params, _ := strings.Cut(text, ";")
	protocol := strings.SplitN(head, "/", 3)
	words := strings.Fields(protocol[len(protocol)-1])
	if len(protocol) < 3 || len(words) < 2 {
		return via{}, errors.New("expected SIP/2.0/transport and a host")
	}
	v := via{transport: strings.ToUpper(words[0]), sentBy: strings.Join(words[1:], ""), params: parseParams(params)}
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
	if wantsPort {
		v.params = v.params.With("rport", strconv.Itoa(int(source.Port())))
	}
	if wantsPort || v.host != source.Addr().String() {
		v.params = v.params.With("received", source.Addr().String())
	}
	return v
}

// replyFlow returns the way for responses. They never go to another host than
// the source, and a sender behind NAT gets them at its source port even if it
// forgot to ask with rport.
func (v via) replyFlow(arrived Flow) Flow {
	if arrived.Transport == UDP && !v.params.Has("rport") && v.host == arrived.Remote.Addr().String() {
		arrived.Remote = netip.AddrPortFrom(arrived.Remote.Addr(), cmp.Or(v.port, UDP.defaultPort()))
	}
	return arrived
}
