package crowd

import (
	"errors"
	"fmt"
	"net/netip"
	"slices"
	"strings"
	"testing"
	"time"

	"github.com/pocedge/pocedge/sip"
)

func TestRequestsAreRepeatedAsRFC3261Says(t *testing.T) {
	for name, c := range map[string]struct {
		invite bool
		status sip.Status // comes after 1 s
		want   []int      // in ms
	}{
		"an INVITE without an answer": {true, 0, []int{0, 500, 1500, 3500, 7500, 15500}},
		"an INVITE that proceeds":     {true, 100, []int{0, 500}},
		"a BYE without an answer":     {false, 0, []int{0, 500, 1500, 3500, 7500, 11500, 15500}},
		"a BYE that proceeds":         {false, 100, []int{0, 500, 1500, 5500, 9500, 13500}},
		"a BYE that is refused":       {false, 481, []int{0, 500}},
	} {
		tx := transaction{request: []byte(name), invite: c.invite}
		var sent []int
		for ms := 0; ms < 16_000; ms += 100 {
			now := time.Duration(ms) * time.Millisecond
			if ms == 1000 && c.status != 0 {
				tx.take(c.status, now)
			}
			if tx.due(now) {
				sent = append(sent, ms)
			}
		}
		if !slices.Equal(sent, c.want) {
			t.Errorf("%s is sent at %v, want %v", name, sent, c.want)
		}
	}
}

// scripted is a network on which each request is answered at once.
type scripted struct {
	transport
	answer func(*sip.Request, []byte)
	t      *testing.T
}

func (s scripted) send(data []byte, _ netip.Addr, _ netip.AddrPort) error {
	request, _, err := sip.Parse(slices.Clone(data))
	if err != nil {
		s.t.Fatalf("%v\n%s", err, data)
	}
	s.answer(request, data)
	return nil
}

func TestAGroupCallTellsWhatBecameOfEachMember(t *testing.T) {
	server, edge := netip.MustParseAddrPort("198.51.100.2:5060"), netip.MustParseAddrPort("198.51.100.1:5060")
	const connects, isRefused, getsBoth, getsNoFloor = 0, 1, 2, 3
	answers := [][]int{connects: {100, 200, 200}, isRefused: {503, 503}, getsBoth: {503, 200}, getsNoFloor: {200}}
	members := make([]Member, len(answers))
	for i := range members {
		members[i] = Member{User: "sip:ann@poc.example", Target: "sip:ann@poc.example", Media: uint16(10000 + 4*i), Floor: uint16(10002 + 4*i)}
	}
	p := &Party{}
	var call *GroupCall
	sent := make([][]string, len(members))
	p.sip = socket{local: server, transport: scripted{t: t, answer: func(r *sip.Request, text []byte) {
		i := int(r.CallID[len(r.CallID)-1] - '0')
		sent[i] = append(sent[i], string(text))
		respond := func(status int) {
			p.takeSIP(fmt.Appendf(nil, "SIP/2.0 %d Any\r\nRecord-Route: <sip:far;lr>\r\nRecord-Route: <sip:near;lr>\r\nTo: <sip:ann@poc.example>;tag=x\r\n"+
				"Call-ID: %s\r\nCSeq: %d %s\r\nContact: <sip:edge@%s>\r\n\r\n%s", status, r.CallID, r.CSeq, r.Method, edge,
				description(edge.Addr(), 20000, map[bool]uint16{true: 20002}[i != getsNoFloor])), server.Addr(), edge)
		}
		switch r.Method {
		case sip.Invite:
			for _, status := range answers[i] {
				respond(status)
			}
			call.Told(i, true)
		case sip.Bye:
			respond(200)
			call.Told(i, false)
		}
	}}}
	call = p.NewGroupCall(server.Addr(), edge, "sip:crew@poc.example", members)
	if err := errors.Join(call.Invite(t.Context()), call.Release(t.Context())); err != nil {
		t.Fatal(err)
	}

	for i, want := range []string{
		connects:    "200 connected INVITE ACK ACK BYE",
		isRefused:   "503 INVITE ACK ACK",
		getsBoth:    "503 contradicted INVITE ACK ACK BYE",
		getsNoFloor: "200 INVITE ACK BYE",
	} {
		o := call.Outcomes()[i]
		got := fmt.Sprint(int(o.Status)) + map[bool]string{true: " connected"}[o.Connected > 0] + map[bool]string{true: " contradicted"}[o.Contradicted]
		for _, text := range sent[i] {
			got += " " + strings.Fields(text)[0]
		}
		if got != want {
			t.Errorf("member %d: got %q, want %q", i, got, want)
		}
		if port := fmt.Sprintf("m=audio %d ", members[i].Media); !strings.Contains(sent[i][0], port) {
			t.Errorf("member %d is not offered its own port:\n%s", i, sent[i][0])
		}
	}
	sameBranch := func(texts []string) bool { return lines([]byte(texts[0]), "Via:") == lines([]byte(texts[1]), "Via:") }
	if sameBranch(sent[connects]) || !sameBranch(sent[isRefused]) {
		t.Error("only the ACK of a refusal belongs to the INVITE's transaction")
	}
	if bye := sent[connects][3]; !strings.HasPrefix(bye, "BYE sip:edge@") || !strings.Contains(bye, ";tag=x\r\nRoute: <sip:near;lr>\r\nRoute: <sip:far;lr>\r\n") {
		t.Errorf("the BYE does not follow the dialog:\n%s", bye)
	}
	if o := call.Outcomes()[connects]; o.Released <= 0 || o.Media.Port() != 20000 || o.Floor.Port() != 20002 {
		t.Errorf("got %+v", o)
	}
}
