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
	media                 []string // the words of m=
	connection            string
	bandwidth, attributes []string
}

// tidySDP is SDP in the one spelling that pion/sdp takes. It stands in for media
// types, protocols and formats, of which pion knows few, and sections keeps the real ones.
type tidySDP struct {
	size     int // of the original
	origin   []string
	sections []section // the session first
}

func tidyDescription(text string) (tidySDP, error) {
	t := tidySDP{sections: make([]section, 1, 3), size: len(text)}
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
		t.origin = strings.Fields(value)
	case "c":
		current.connection = value
	case "a":
		if value != "" {
			current.attributes = append(current.attributes, value)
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
		if words[1], _, _ = strings.Cut(words[1], "/"); !isNumber(words[1], 16) {
			return fmt.Errorf("%.20q is not a port", words[1])
		}
		if t.sections = append(t.sections, section{media: words}); len(t.sections) > maxMediaLines+1 {
			return Refuse(StatusNotAcceptableHere, "the SDP has more than %d m= lines", maxMediaLines).Past(LimitMediaLines)
		}
	}
	return nil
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

func (t *tidySDP) text() string {
	id, version := "0", "0"
	if len(t.origin) >= 3 && isNumber(t.origin[1], 63) && isNumber(t.origin[2], 63) {
		id, version = t.origin[1], t.origin[2]
	}
	var text strings.Builder
	text.Grow(t.size + 64)
	write := func(parts ...string) {
		for _, part := range parts {
			text.WriteString(part)
		}
	}
	write("v=0\r\no=- ", id, " ", version, " IN IP4 0.0.0.0\r\ns=-\r\nt=0 0\r\n")
	for _, s := range t.sections {
		if s.media != nil {
			write("m=application ", s.media[1], " UDP -\r\n")
		}
		for _, attribute := range s.attributes {
			write("a=", attribute, "\r\n")
		}
	}
	return text.String()
}

func isNumber(text string, bits int) bool {
	_, err := strconv.ParseUint(text, 10, bits)
	return err == nil
}
