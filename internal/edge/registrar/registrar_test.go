package registrar

import (
	"cmp"
	"encoding/json"
	"fmt"
	"net/netip"
	"slices"
	"strings"
	"testing"
	"time"

	"github.com/pocedge/pocedge/internal/testkit/script"
	"github.com/pocedge/pocedge/sip"
)

var start = time.Date(2026, 1, 2, 3, 0, 0, 0, time.FixedZone("", 3600))

var bodies = map[string][2]string{
	"barred": {string(sip.TypeSettings), `<poc-settings><incoming-session-barring active="true"/></poc-settings>`},
	"manual": {string(sip.TypeSettings), `<poc-settings><answer-mode>manual</answer-mode></poc-settings>`},
	"broken": {string(sip.TypeSettings), `<poc-settings><answer-mode>never</answer-mode></poc-settings>`},
	"parts":  {"multipart/mixed", "x"},
	"text":   {"text/plain", "x"},
}

// machine plays scripts. A request's capitalised options are its headers. It comes from port
// flow= (1) of one address, with Call-ID call= (a) and the next CSeq unless cseq= is given.
type machine struct {
	Record
	t    *testing.T
	now  time.Time
	cseq int
	tags []string // that were issued, which scripts call t1, t2 and so on
}

func TestScripts(t *testing.T) {
	script.Run(t, "testdata/*.txt", func(t *testing.T) script.Machine { return (&machine{t: t, now: start}).play })
}

func (m *machine) play(e script.Event) []string {
	defaults := sip.Settings{Simultaneous: true}
	switch e.Verb {
	case "register":
		options := RegisterOptions{Owner: !e.Has("stranger"), Trusted: e.Has("trusted"), Restarted: e.Has("restarted")}
		res, moves, err := m.Register(m.now, m.request(sip.Register, e), options)
		lines := m.response(res, err)
		for _, move := range moves {
			lines = append(lines, fmt.Sprintf("move flow %d to %d", move.From.Remote.Port(), move.To.Remote.Port()))
		}
		return lines
	case "publish":
		return m.response(m.Publish(m.now, m.request(sip.Publish, e), !e.Has("stranger"), defaults))
	case "after":
		m.now = m.now.Add(e.Duration())
		if m.Expire(m.now); m.Deadline().IsZero() {
			return script.Line("nothing is held")
		}
		return script.Line(fmt.Sprint(len(m.Bindings), " bound, ", len(m.publications()), " published, next in ", m.Deadline().Sub(m.now)))
	case "ranked":
		var contacts []string
		for _, b := range m.Ranked() {
			contacts = append(contacts, fmt.Sprintf("%s pinned=%t", b.Contact, b.Pinned))
		}
		return script.Line(contacts...)
	case "settings":
		return script.Line(fmt.Sprintf("%+v", m.Settings(defaults)))
	case "stored":
		return script.Line(m.nameTags(m.stored()))
	}
	e.Fail()
	return nil
}

func (m *machine) request(method sip.Method, e script.Event) *sip.Request {
	m.cseq++
	text := fmt.Sprintf("%s sip:poc.example SIP/2.0\nFrom: <sip:ann@poc.example>;tag=1\nTo: <sip:ann@poc.example>\nCall-ID: %s\nCSeq: %d %[1]s\n",
		method, cmp.Or(e.Options["call"], "a"), e.Int("cseq", m.cseq))
	via := "Via: SIP/2.0/UDP 10.0.0.1;branch=z9hG4bK1\n"
	if text += via; e.Has("proxied") {
		text += via
	}
	for i := range e.Int("contacts", 0) {
		text += fmt.Sprintf("Contact: <sip:%d>\n", i+1)
	}
	if size := e.Int("size", 0); size > 0 { // of the URI and its parameters
		text += fmt.Sprintf("Contact: <sip:%s>;expires=0\n", strings.Repeat("x", size-len("sip:;expires=0")))
	}
	if method == sip.Publish {
		e.Options["Event"] = cmp.Or(e.Options["Event"], "poc-settings")
	}
	if tag := e.Int("tag", 0); tag > 0 {
		e.Options["SIP-If-Match"] = m.tags[tag-1]
	}
	body, hasBody := bodies[e.Options["body"]]
	if hasBody {
		e.Options["Content-Type"] = body[0]
	}
	for name, value := range e.Options {
		if name != strings.ToLower(name) {
			text += name + ": " + value + "\n"
		}
	}
	r, _, err := sip.Parse([]byte(strings.ReplaceAll(text+"\n", "\n", "\r\n") + body[1]))
	if err != nil {
		m.t.Fatal(err)
	}
	r.Flow = sip.Flow{Transport: sip.UDP, Remote: netip.AddrPortFrom(netip.MustParseAddr("192.0.2.1"), uint16(e.Int("flow", 1)))}
	return r
}

func (m *machine) response(res *sip.Response, err error) []string {
	if err != nil {
		refusal := sip.AsRefusal(err)
		return script.Line(strings.TrimSpace(fmt.Sprint(err, " ", strings.Trim(fmt.Sprint(refusal.Headers), "[]"), refusal.Limit)))
	}
	if tag := res.Headers.Get("SIP-ETag"); tag != "" && !slices.Contains(m.tags, tag) {
		m.tags = append(m.tags, tag)
	}
	parts := []string{res.Status.String()}
	for _, h := range res.Headers {
		switch h.Name {
		case "Contact":
			parts = append(parts, h.Value)
		case "Date":
			if m.now.Equal(start) && m.cseq == 1 { // once says enough
				parts = append(parts, h.Value)
			}
		default:
			parts = append(parts, string(h.Name)+": "+m.nameTags(h.Value))
		}
	}
	return script.Line(parts...)
}

func (m *machine) nameTags(text string) string {
	for i, tag := range m.tags {
		text = strings.ReplaceAll(text, tag, fmt.Sprint("t", i+1))
	}
	return text
}

func (m *machine) stored() string {
	data, err := json.Marshal(m.Record)
	if err != nil {
		m.t.Fatal(err)
	}
	return string(data)
}
