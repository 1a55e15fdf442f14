package trace

import (
	"bytes"
	"fmt"
	"strconv"

	"github.com/pocedge/pocedge/internal/admin/api"
	"github.com/pocedge/pocedge/proxy"
	"github.com/pocedge/pocedge/sip"
)

var methods = []sip.Method{
	sip.Invite, sip.Ack, sip.Bye, sip.Refer, sip.Notify, sip.Cancel, sip.Update,
	sip.Options, sip.Register, sip.Subscribe, sip.Publish, sip.Info, sip.Text, sip.Prack,
}

const otherMethod sip.Method = "other method"

// Head is what a glance at a SIP message tells.
type Head struct {
	Method sip.Method
	Status sip.Status // 0 for a request
	CSeq   uint32
	CallID []byte // a part of the message; empty if it has none
}

// Peek reads a message's head without parsing or allocating, since every message gets that glance.
func Peek(message []byte) (h Head) {
	first, rest := cutLine(bytes.TrimLeft(message, "\r\n"))
	if after, isResponse := bytes.CutPrefix(first, []byte("SIP/2.0 ")); isResponse {
		status, _ := cutNumber(after)
		h.Status = sip.Status(status % 1000)
	}
	for h.Method == "" || h.CallID == nil {
		var line []byte
		if line, rest = cutLine(rest); len(bytes.TrimSpace(line)) == 0 {
			break
		}
		if initial := line[0] | ('a' - 'A'); initial != 'c' && initial != 'i' {
			continue
		}
		switch name, value, _ := bytes.Cut(line, []byte(":")); {
		case isNamed(name, "Call-ID"), isNamed(name, "i"):
			h.CallID = bytes.TrimSpace(value)
		case isNamed(name, "CSeq"):
			h.CSeq, value = cutNumber(value)
			h.Method = knownMethod(bytes.TrimSpace(value))
		}
	}
	return h
}

// cutLine takes off a line along with those that continue it.
func cutLine(text []byte) (line, rest []byte) {
	for end := 0; ; {
		length := bytes.IndexByte(text[end:], '\n') + 1
		if end += length; length == 0 || end == len(text) {
			return text, nil
		}
		continued := text[end] == ' ' || text[end] == '\t'
		if !continued || end <= len("\r\n") && len(bytes.TrimSpace(text[:end])) == 0 { // nothing continues the blank line before the body
			return text[:end], text[end:]
		}
	}
}

func cutNumber(text []byte) (number uint32, rest []byte) {
	for rest = bytes.TrimSpace(text); len(rest) > 0 && rest[0] >= '0' && rest[0] <= '9'; rest = rest[1:] {
		number = number*10 + uint32(rest[0]-'0')
	}
	return number, rest
}

func isNamed(name []byte, want string) bool {
	name = bytes.TrimSpace(name)
	return len(name) == len(want) && bytes.EqualFold(name, []byte(want))
}

func knownMethod(text []byte) sip.Method {
	for _, method := range methods {
		if isNamed(text, string(method)) {
			return method
		}
	}
	return otherMethod
}

func (h Head) label() string {
	switch {
	case h.Method == "":
		return "not SIP"
	case h.Status == 0:
		return string(h.Method)
	}
	return fmt.Sprintf("%s (%s)", h.Status, h.Method)
}

// ends are the two places of a message that the edge sent or received on a side.
func ends(side proxy.Side, sent bool) (from, to api.Place) {
	if sent {
		return api.Edge, place(side)
	}
	return place(side), api.Edge
}

func place(side proxy.Side) api.Place {
	if side == proxy.Access {
		return api.Access
	}
	return api.Core
}

func count(n int, noun string) string {
	if n != 1 {
		noun += "s"
	}
	return strconv.Itoa(n) + " " + noun
}
