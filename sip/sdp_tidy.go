package sip

import (
	"errors"
	"fmt"
	"slices"
	"strconv"
	"strings"
)

const maxMediaLines = 16

// section is the session part of an SDP or one media part, with its lines sorted by kind.
type section struct {
	media      []string // the words of m=
	port       uint16
	connection string
	bandwidth  []string
	attributes []attribute
}

// attribute is an a= line, with its name in lower case.
type attribute struct{ name, value string }

// tidySDP is the lines of an SDP, whatever their order, letter case and white space.
type tidySDP struct {
	id, version uint64    // of the o= line, or 0 if either is unreadable
	sections    []section // the session first
}

func tidyDescription(text string) (tidySDP, error) {
	t := tidySDP{sections: make([]section, 1, 3)}
	number := 0
	for line := range strings.FieldsFuncSeq(strings.TrimPrefix(text, "\ufeff"), func(r rune) bool { return r == '\r' || r == '\n' }) {
		number++
		if line = strings.TrimSpace(oneLine(line)); line == "" {
			continue
		}
		kind, value, found := strings.Cut(line, "=")
		if kind = strings.TrimSpace(kind); !found || len(kind) != 1 {
			return t, fmt.Errorf("line %d is not of the form x=value", number) // not quoted: it may be part of a key
		}
		if err := t.add(strings.ToLower(kind), strings.TrimSpace(value)); err != nil {
			return t, err
		}
	}
	if len(t.sections) == 1 {
		return t, errors.New("no m= line")
	}
	t.adoptTrailingConnection()
	return t, nil
}

func (t *tidySDP) add(kind, value string) error {
	current := &t.sections[len(t.sections)-1]
	switch kind {
	case "o":
		t.readOrigin(value)
	case "c":
		current.connection = value
	case "a":
		name, rest := value, ""
		if i := strings.IndexByte(value, ':'); i > 0 {
			name, rest = value[:i], value[i+1:]
		}
		if value != "" {
			current.attributes = append(current.attributes, attribute{strings.ToLower(strings.TrimSpace(name)), strings.TrimSpace(rest)})
		}
	case "b":
		if name, amount, _ := strings.Cut(strings.ToUpper(strings.ReplaceAll(value, " ", "")), ":"); isNumber(amount, 32) &&
			slices.Contains([]string{"CT", "AS", "TIAS", "RS", "RR"}, name) {
			current.bandwidth = append(current.bandwidth, name+":"+amount)
		}
	case "m":
		words := strings.Fields(value)
		if len(words) < 3 {
			return errors.New("an m= line needs a type, a port and a protocol")
		}
		portText, _, _ := strings.Cut(words[1], "/")
		port, err := strconv.ParseUint(portText, 10, 16)
		if err != nil {
			return fmt.Errorf("%.20q is not a port", portText)
		}
		if t.sections = append(t.sections, section{media: words, port: uint16(port)}); len(t.sections) > maxMediaLines+1 {
			return Refuse(StatusNotAcceptableHere, "the SDP has more than %d m= lines", maxMediaLines).Past(LimitMediaLines)
		}
	}
	return nil
}

func (t *tidySDP) readOrigin(value string) {
	_, rest := cutWord(value) // the user
	idText, rest := cutWord(rest)
	versionText, _ := cutWord(rest)
	id, badID := strconv.ParseUint(idText, 10, 63)
	version, badVersion := strconv.ParseUint(versionText, 10, 63)
	if t.id, t.version = id, version; badID != nil || badVersion != nil {
		t.id, t.version = 0, 0
	}
}

// adoptTrailingConnection takes an SDP's only c= line for the session's, wherever it stands.
func (t *tidySDP) adoptTrailingConnection() {
	var connections []string
	for _, s := range t.sections {
		if s.connection != "" {
			connections = append(connections, s.connection)
		}
	}
	if len(connections) == 1 {
		t.sections[0].connection = connections[0]
	}
}

func isNumber(text string, bits int) bool {
	_, err := strconv.ParseUint(text, 10, bits)
	return err == nil
}
