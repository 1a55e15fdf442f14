package tbcp

import (
	"maps"
	"slices"
	"strconv"
	"strings"
	"testing"
	"time"

	"github.com/pocedge/pocedge/internal/testkit/testenv"
)

func TestTsharkReadsWhatWeWrite(t *testing.T) {
	const prefix = "rtcp.app.poc1."
	pressed := NewTimestamp(time.Date(2026, 3, 4, 5, 6, 7, 5e8, time.UTC))
	cases := []struct {
		message Message
		fields  string // name=value, joined by |
	}{
		{Request{}, "priority="},
		{Request{PriorityPreemptive, 0}, "priority=3"},
		{Request{PriorityHigh, pressed}, "priority=2|request.ts=Mar  4, 2026 05:06:07.500000000 UTC"},
		{Request{PriorityNone, pressed}, "request.ts=Mar  4, 2026 05:06:07.500000000 UTC"},
		{Granted{30, 0}, "stt=30|participants="},
		{Granted{65535, 3}, "stt=65535|participants=3"},
		{Taken{false, 7, "sip:ann@poc.example", "Ann", 4}, "ssrc.granted=7|sip.uri=sip:ann@poc.example|disp.name=Ann|participants=4"},
		{Taken{true, UnknownSSRC, "sip:a@bc", "", 2}, "ssrc.granted=4294967295|sip.uri=sip:a@bc|participants=2"},
		{Taken{}, "ssrc.granted=0"},
		{Deny{DenyTaken, ""}, "reason.code=1"},
		{Deny{DenyListenOnly, "Receive only"}, "reason.code=5|reason.phrase=Receive only"},
		{Release{65535, false}, "last.pkt.seq.no=65535|ignore.seq.no=0x0000"},
		{Release{0, true}, "ignore.seq.no=0x0001"},
		{Idle{}, "priority="},
		{Revoke{RevokeTooLong, 10}, "reason.code=2|new.time.request=10"},
		{Revoke{RevokePreempted, 0}, "reason.code=4"},
		{Ack{TypeConnect, AckNotAccepted}, "ack.subtype=15|ack.reason.code=2"},
		{Ack{Of: TypeDisconnect}, "ack.subtype=11"},
		{Ack{Of: TypeTakenAckWanted}, "ack.subtype=18"},
		{QueueRequest{}, "priority="},
		{QueueResponse{PriorityHigh, 258}, "qsresp.priority=2|qsresp.position=258"},
		{Disconnect{}, "priority="},
		{Connect{SessionType: SessionAdHoc, SessionIdentity: "sip:s@cf"}, "conn.session.type=2|conn.sdes.sess.id=sip:s@cf|conn.sdes.a.id=|conn.add.ind.mao=0"},
		{
			Connect{SessionChat, true, "sip:ann@poc", strings.Repeat("n", 300), "sip:s@cf", "Crew", "sip:crew@poc"},
			"conn.session.type=4|conn.add.ind.mao=1|conn.sdes.a.id=sip:ann@poc|conn.sdes.a.dn=" + strings.Repeat("n", 255) +
				"|conn.sdes.sess.id=sip:s@cf|conn.sdes.grp.dn=Crew|conn.sdes.grp.id=sip:crew@poc",
		},
	}
	var packets [][]byte
	var wanted []testenv.Fields
	names := map[string]bool{}
	for _, c := range cases {
		packet, err := Marshal(testSSRC, c.message)
		if err != nil {
			t.Fatal(err)
		}
		want := testenv.Fields{"rtcp.app.name": "PoC1", "rtcp.app.subtype": strconv.Itoa(int(c.message.Type())), "rtcp.length_check": "1", "_ws.expert": ""}
		for field := range strings.SplitSeq(c.fields, "|") {
			name, value, _ := strings.Cut(field, "=")
			want[prefix+name] = value
		}
		for name := range want {
			names[name] = true
		}
		packets, wanted = append(packets, packet), append(wanted, want)
	}
	decoded := testenv.Decode(t, "rtcp", packets, slices.Collect(maps.Keys(names))...)
	for i, want := range wanted {
		for name, value := range want {
			if got := decoded[i][name]; got != value {
				t.Errorf("%+v: %s is %q; want %q", cases[i].message, name, got, value)
			}
		}
	}
}
