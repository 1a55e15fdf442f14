package config

import (
	"errors"
	"fmt"
	"net/netip"
	"slices"
	"strings"
	"time"

	"go.yaml.in/yaml/v3"

	"github.com/pocedge/pocedge/sip"
	"github.com/pocedge/pocedge/tbcp"
)

// Focus is the file of `pocedge controller`, which docs/controller.md describes.
// Its methods change only what is written, so the defaults are the caller's.
type Focus struct {
	SIP        []sip.Endpoint
	Edge       sip.URI
	Trusted    []netip.Prefix
	Ports      PortRange
	Priority   tbcp.Priority
	EarlyGrant bool
	Buffer     int

	T1, T2, T3, T4, T7, T8, T9, Pause, Ring time.Duration
	IdleRepeats, RevokeRepeats              int

	Groups []Group
}

// Group is a pre-arranged or chat group.
type Group struct {
	URI     sip.URI
	Name    string
	Type    tbcp.SessionType
	Members []Member
}

// Member is a user's place in a group.
type Member struct {
	URI           sip.URI
	Name          string
	Priority      *tbcp.Priority // nil for Focus.Priority
	Distinguished bool
}

// Load reads a file. The error is like that of the function Load.
func (f *Focus) Load(path string) error { return readFile(path, f.keys(), f.checkGroups) }

// Set gives the key of that name, at whatever depth, the value of a flag.
func (f *Focus) Set(name, text string) error {
	keys := slices.Concat(f.keys(), f.timerKeys())
	i := slices.IndexFunc(keys, func(k key) bool { return k.name == name })
	if i < 0 {
		return errors.New("no such setting")
	}
	d := &decoder{lines: map[string]int{}}
	keys[i].read(d, name, &yaml.Node{Kind: yaml.ScalarNode, Value: text})
	if len(d.problems) > 0 {
		return errors.New(d.problems[0].text)
	}
	return nil
}

func (f *Focus) keys() []key {
	return []key{
		list("sip", &f.SIP, focusListener).atLeastOne(),
		value("edge", &f.Edge, edgeURI),
		list("trusted", &f.Trusted, network),
		value("ports", &f.Ports, portRange),
		value("priority", &f.Priority, priority),
		value("early_grant", &f.EarlyGrant, boolean),
		value("buffer", &f.Buffer, number(1, 10000)),
		section("timers", f.timerKeys()...),
		records("groups", &f.Groups, (*Group).keys),
	}
}

func (f *Focus) timerKeys() []key {
	wait := duration(10 * time.Millisecond)
	return []key{
		value("t1", &f.T1, wait), value("t2", &f.T2, wait), value("t3", &f.T3, wait), value("t4", &f.T4, orZero(wait)),
		value("t7", &f.T7, wait), value("t8", &f.T8, wait), value("t9", &f.T9, wait),
		value("pause", &f.Pause, wait), value("ring", &f.Ring, wait),
		value("idle_repeats", &f.IdleRepeats, number(0, 100)), value("revoke_repeats", &f.RevokeRepeats, number(0, 100)),
	}
}

func (g *Group) keys() []key {
	g.Type = tbcp.SessionPrearranged
	// A member may be just a URI, and members just URIs with commas between them.
	members := records("members", &g.Members, (*Member).keys)
	read := members.read
	members.read = func(d *decoder, path string, node *yaml.Node) {
		long := &yaml.Node{Kind: yaml.SequenceNode}
		for _, item := range splitAtCommas(node) {
			if item.Kind == yaml.ScalarNode {
				name := &yaml.Node{Kind: yaml.ScalarNode, Line: item.Line, Value: "uri"}
				item = &yaml.Node{Kind: yaml.MappingNode, Line: item.Line, Content: []*yaml.Node{name, item}}
			}
			long.Content = append(long.Content, item)
		}
		read(d, path, long)
	}
	return []key{
		value("uri", &g.URI, sipURI).mandatory(),
		value("name", &g.Name, displayName),
		value("type", &g.Type, groupType),
		members,
	}
}

func (m *Member) keys() []key {
	return []key{
		value("uri", &m.URI, callerURI).mandatory(),
		value("name", &m.Name, displayName),
		value("priority", &m.Priority, syntax[*tbcp.Priority]{priority.expected, func(text string) (*tbcp.Priority, error) {
			p, err := priority.parse(text)
			return &p, err
		}}),
		value("distinguished", &m.Distinguished, boolean),
	}
}

func (f *Focus) checkGroups(d *decoder) {
	cross := crossChecker{d, slices.Clone(d.problems)}
	once := func(seen map[sip.URI]string, uri sip.URI, path string) {
		aor := uri.AOR()
		if first, repeated := seen[aor]; repeated {
			cross.conflict(path, first, "has the same uri as %s", first)
		}
		seen[aor] = path
	}
	groups := map[sip.URI]string{}
	for i, g := range f.Groups {
		path := fmt.Sprintf("groups[%d]", i)
		once(groups, g.URI, path)
		if g.Type == tbcp.SessionPrearranged && len(g.Members) < 2 {
			cross.conflict(path, path, "a pre-arranged group needs two members or more")
		}
		members, centre := map[sip.URI]string{}, ""
		for j, m := range g.Members {
			path := fmt.Sprintf("%s.members[%d]", path, j)
			once(members, m.URI, path)
			if m.Distinguished && centre != "" {
				cross.conflict(path, centre, "only one member can be distinguished, and %s is", centre)
			} else if m.Distinguished {
				centre = path
			}
		}
	}
}

var displayName = syntax[string]{"a name", func(text string) (string, error) { return text, nil }}

// word makes "Pre-arranged" and "listen only" what they mean.
func word(text string) string {
	return strings.NewReplacer("-", "", "_", "", " ", "").Replace(strings.ToLower(text))
}

var groupType = syntax[tbcp.SessionType]{"prearranged or chat", func(text string) (tbcp.SessionType, error) {
	return oneOf(tbcp.SessionPrearranged, tbcp.SessionChat).parse(word(text))
}}

var priority = syntax[tbcp.Priority]{"listen-only, normal, high or pre-emptive", func(text string) (tbcp.Priority, error) {
	for level, name := range []string{"listenonly", "normal", "high", "preemptive"} {
		if word(text) == name || text == fmt.Sprint(level) {
			return tbcp.Priority(level), nil
		}
	}
	return 0, errSyntax
}}

// focusListener also takes the SIP URI by which an edge's file names the controller.
var focusListener = syntax[sip.Endpoint]{"udp:// or tcp:// with an IP address and port", func(text string) (sip.Endpoint, error) {
	l, err := listener.parse(text)
	if named, ok := endpointOf(tidyURI(text)); ok {
		l, err = named, nil
	}
	switch {
	case err != nil:
		return l, err
	case l.Transport != sip.UDP && l.Transport != sip.TCP:
		return l, errSyntax
	case l.Addr.Addr().IsUnspecified():
		return l, errors.New("is a wildcard; expected the address that SIP and SDP are to name")
	}
	return l, nil
}}

// edgeURI also takes the listener by which an edge's file names its core side.
var edgeURI = syntax[sip.URI]{"a SIP URI such as sip:127.0.0.1:5062", func(text string) (sip.URI, error) {
	if l, err := listener.parse(text); err == nil {
		text = fmt.Sprintf("sip:%s;transport=%s", l.Addr, l.Transport)
	}
	return serverURI.parse(text)
}}
