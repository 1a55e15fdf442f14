package legtest

import (
	"cmp"
	"fmt"
	"maps"
	"slices"
	"strings"
	"unicode"

	"github.com/pocedge/pocedge/internal/testkit/script"
	"github.com/pocedge/pocedge/sip"
)

// message writes what a line says that a peer sends, and reads it as the edge would.
type message struct {
	stage  *Stage
	peer   *peer
	dialog int // counted from 1
	line   script.Event
}

var spelling = strings.NewReplacer("_", " ", "|", "\r\n")

// Headers returns those that a line has as options.
func Headers(line script.Event) (headers sip.Headers) {
	for _, name := range slices.Sorted(maps.Keys(line.Options)) {
		if value := line.Options[name]; unicode.IsUpper(rune(name[0])) && value != "" {
			headers.Add(sip.HeaderName(name), spelling.Replace(value))
		}
	}
	return headers
}

func (m message) request(method sip.Method, id sip.DialogID, cseq uint32) *sip.Request {
	uri := cmp.Or(m.line.Options["uri"], "sip:bob@example.com")
	usual := map[string]string{
		"From": "<sip:" + m.peer.name + "@example.com>;tag=" + id.RemoteTag, "To": "<sip:bob@example.com>",
		"Call-ID": id.CallID, "CSeq": fmt.Sprint(cseq, " ", method), "Max-Forwards": "70",
	}
	if id.LocalTag != "" {
		usual["To"] += ";tag=" + id.LocalTag
	}
	if method == sip.Prack {
		if rseqs := m.peer.join(id).rseqs; len(rseqs) > 0 {
			invite := last(m.peer.servers, func(tx *server) bool { return tx.in.Request.Method == sip.Invite && !tx.in.Request.InDialog() })
			usual["RAck"] = fmt.Sprint(rseqs[m.line.Int("rseq", len(rseqs))-1], " ", invite.in.Request.CSeq, " ", cmp.Or(m.line.Options["of"], "INVITE"))
		}
	}
	r, _ := m.parse(fmt.Sprint(method, " ", uri, " SIP/2.0"), usual)
	r.Flow = m.peer.flow
	return r
}

func (m message) response(r *sip.Request, status sip.Status) *sip.Response {
	to := r.To
	if !r.InDialog() {
		to.Params = to.Params.With("tag", forkTag(m.dialog))
	}
	usual := map[string]string{"From": r.From.String(), "To": to.String(), "Call-ID": r.CallID, "CSeq": fmt.Sprint(r.CSeq, " ", r.Method)}
	if m.line.Options["RSeq"] != "" {
		usual["Require"] = "100rel"
	}
	_, res := m.parse("SIP/2.0 "+fmt.Sprint(int(status))+" Phrase", usual)
	res.Flow = m.peer.flow
	return res
}

func (m message) parse(start string, usual map[string]string) (*sip.Request, *sip.Response) {
	addr, body := m.peer.flow.Remote.Addr().String(), spelling.Replace(m.line.Options["body"])
	if m.line.Has("nat") {
		addr = "10.0.0.1"
	}
	usual["Via"], usual["Contact"] = "SIP/2.0/UDP "+addr+";branch=z9hG4bK1", "<sip:"+m.peer.name+"@"+addr+">"
	if words := m.line.Options["sdp"]; words != "" {
		usual["Content-Type"], body = string(sip.TypeSDP), writeSDP(words, m.peer.flow.Remote.Addr(), m.line.Int("port", mediaPort(m.dialog)))
	}
	line := m.line
	line.Options = usual
	maps.Copy(line.Options, m.line.Options)
	text := start + "\r\n"
	for _, h := range Headers(line) {
		text += string(h.Name) + ": " + h.Value + "\r\n"
	}
	r, res, err := sip.Parse(fmt.Appendf(nil, "%sContent-Length: %d\r\n\r\n%s", text, len(body), body))
	if err != nil {
		m.stage.t.Fatalf("%v in\n%s", err, text)
	}
	return r, res
}
