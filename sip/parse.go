package sip

import (
	"bytes"
	"cmp"
	"errors"
	"iter"
	"slices"
	"strconv"
	"strings"
	"time"
)

// maxMessageSize is the most that a message may take, on any transport.
const maxMessageSize = 65535

var errNotSIP = errors.New("sip: not a SIP message")

// echoedNames are the headers that every message has, and that a response copies.
var echoedNames = []HeaderName{"From", "To", "Call-ID", "CSeq"}

// parsed is a message off the wire: a request or a response. A request with a
// fault has just enough in it to be refused.
type parsed struct {
	request  *Request
	response *Response
	length   int     // Content-Length, or -1
	echo     Headers // From, To, Call-ID and CSeq as they came
	fault    *Refusal
	arrived  time.Duration // from the loop's epoch
}

func (p *parsed) message() *Message {
	if p.request != nil {
		return &p.request.Message
	}
	return &p.response.Message
}

func (p *parsed) fail(status Status, cause string) {
	p.fault = cmp.Or(p.fault, &Refusal{Status: status, Cause: cause})
}

// Parse reads the message in a datagram, and returns a request or a response.
// The error for a message that is SIP but malformed is a Refusal.
func Parse(datagram []byte) (*Request, *Response, error) {
	p, err := parseDatagram(bytes.Clone(datagram))
	if err != nil {
		return nil, nil, err
	}
	if p.fault != nil {
		return nil, nil, p.fault
	}
	return p.request, p.response, nil
}

// parseDatagram leaves the body where it is.
func parseDatagram(datagram []byte) (*parsed, error) {
	datagram = bytes.TrimLeft(datagram, "\r\n")
	headSize := 0
	for line := range bytes.Lines(datagram) {
		if headSize += len(line); isBlank(line) {
			break
		}
	}
	p, err := parseHead(datagram[:headSize])
	if err != nil {
		return nil, err
	}
	body := datagram[headSize:]
	if p.length > len(body) {
		p.fail(StatusBadRequest, "the body is shorter than Content-Length")
	} else if p.length >= 0 {
		body = body[:p.length]
	}
	if len(body) > 0 {
		p.message().Body = slices.Clip(body)
	}
	return p, nil
}

func isBlank(line []byte) bool { return len(bytes.TrimRight(line, "\r\n")) == 0 }

// parseHead reads the start line and the headers.
func parseHead(head []byte) (*parsed, error) {
	startLine, lines, _ := bytes.Cut(head, []byte("\n"))
	p := &parsed{length: -1}
	if !p.readStartLine(strings.TrimSpace(string(startLine))) {
		return nil, errNotSIP
	}
	p.echo = make(Headers, 0, len(echoedNames))
	const notListed = 7 // the echoed ones, Via, Content-Length and the empty line
	if others := bytes.Count(lines, []byte("\n")) - notListed; others > 0 {
		p.message().Headers = make(Headers, 0, min(others, 32))
	}
	for line := range unfolded(lines) {
		switch name, value, found := bytes.Cut(line, []byte(":")); {
		case bytes.IndexByte(line, '\r') >= 0:
			p.fail(StatusBadRequest, "a header holds a bare carriage return")
		case !found:
			p.fail(StatusBadRequest, "a header line has no colon")
		default:
			// Each value is a string of its own, so that a dialog that keeps one does not keep the message.
			p.readHeader(readName(bytes.TrimSpace(name)), string(bytes.TrimSpace(value)))
		}
	}
	if len(p.message().vias) == 0 {
		return nil, errNotSIP // there is nowhere to send a refusal
	}
	for _, name := range echoedNames {
		if p.echo.Get(name) == "" {
			p.fail(StatusBadRequest, "no "+string(name)+" header")
		}
	}
	return p, nil
}

// unfolded yields each header on one line, without its line end (RFC 3261 7.3.1). That may be a bare LF.
func unfolded(lines []byte) iter.Seq[[]byte] {
	return func(yield func([]byte) bool) {
		var header []byte
		for line := range bytes.Lines(lines) {
			switch line = bytes.TrimRight(line, "\r\n"); {
			case len(line) == 0:
			case header != nil && (line[0] == ' ' || line[0] == '\t'):
				if more := bytes.Trim(line, " \t"); len(more) > 0 {
					header = append(append(header, ' '), more...)
				}
			case header != nil && !yield(header):
				return
			default:
				header = slices.Clip(bytes.TrimRight(line, " \t")) // so that a continuation goes to a copy
			}
		}
		if header != nil {
			yield(header)
		}
	}
}

func (p *parsed) readStartLine(line string) bool {
	words := strings.Fields(line)
	isVersion := func(word string) bool { return len(word) > 4 && strings.EqualFold(word[:4], "SIP/") }
	switch {
	case len(words) >= 2 && isVersion(words[0]):
		code, err := strconv.Atoi(words[1])
		p.response = &Response{Status: Status(code), Reason: strings.Join(words[2:], " "), Message: Message{isResponse: true}}
		return err == nil && code >= 100 && code <= 699
	case len(words) >= 3 && isVersion(words[len(words)-1]) && isToken(words[0]):
		uri, err := ParseURI(strings.Join(words[1:len(words)-1], " "))
		p.request = &Request{URI: uri, Message: Message{Method: parseMethod(words[0])}}
		if !strings.EqualFold(words[len(words)-1], "SIP/2.0") {
			p.fail(StatusBadVersion, "only SIP/2.0 is spoken")
		} else if err != nil {
			p.fail(StatusBadRequest, "bad Request-URI: "+err.Error())
		}
		return true
	}
	return false
}

// parseMethod forgives the letter case of the methods it knows.
func parseMethod(word string) Method {
	known := []Method{Invite, Ack, Cancel, Bye, Options, Register, Refer, Subscribe, Notify, Publish, Update, Info, Prack, Text}
	if i := slices.Index(known, Method(strings.ToUpper(word))); i >= 0 {
		return known[i]
	}
	return Method(word)
}

func (p *parsed) readHeader(name HeaderName, value string) {
	m := p.message()
	var err error
	switch {
	case name.is("Via"):
		err = p.readVias(value)
	case name.is("Content-Length"):
		err = p.readLength(value)
	case name.is("From"):
		m.From, err = parseAddress(p.echoed("From", value))
	case name.is("To"):
		m.To, err = parseAddress(p.echoed("To", value))
	case name.is("Call-ID"):
		m.CallID = p.echoed("Call-ID", value)
	case name.is("CSeq"):
		err = p.readCSeq(p.echoed("CSeq", value))
	case !isToken(string(name)):
		p.fail(StatusBadRequest, "a header's name is not a token")
	default:
		m.Headers.Add(name, value)
	}
	if err != nil {
		p.fail(StatusBadRequest, "bad "+string(name)+": "+err.Error())
	}
}

func (p *parsed) echoed(name HeaderName, value string) string {
	if earlier := p.echo.Get(name); earlier == "" {
		p.echo.Add(name, value)
	} else if earlier != value {
		p.fail(StatusBadRequest, "more than one "+string(name)+" header")
	}
	return value
}

func (p *parsed) readVias(value string) error {
	for hop := range split(value, ',') {
		v, err := parseVia(hop)
		if err != nil {
			return err
		}
		p.message().vias = append(p.message().vias, v)
	}
	return nil
}

func (p *parsed) readLength(value string) error {
	length, err := strconv.ParseUint(value, 10, 31)
	if err != nil || p.length >= 0 && p.length != int(length) {
		return errors.New("expected one number")
	}
	p.length = int(length)
	return nil
}

func (p *parsed) readCSeq(value string) error {
	digits, rest := cutWord(value)
	word, rest := cutWord(rest)
	if word == "" || rest != "" {
		return errors.New("expected a number and a method")
	}
	number, err := strconv.ParseUint(digits, 10, 32)
	m, method := p.message(), parseMethod(word)
	switch {
	case err != nil:
		return errors.New("expected a 32-bit number")
	case p.request != nil && method != m.Method:
		return errors.New("the method differs from the request's")
	}
	m.CSeq, m.Method = uint32(number), method
	return nil
}
