package observe

import (
	"bytes"
	"fmt"
	"io"
	"net/netip"
	"os"
	"slices"
	"strconv"
	"testing"
	"time"

	"github.com/pocedge/pocedge/internal/admin/api"
	"github.com/pocedge/pocedge/internal/config"
	"github.com/pocedge/pocedge/internal/observe/charging"
	"github.com/pocedge/pocedge/internal/observe/event"
	"github.com/pocedge/pocedge/internal/observe/logging"
	"github.com/pocedge/pocedge/proxy"
	"github.com/pocedge/pocedge/sip"
	"github.com/pocedge/pocedge/tbcp"
)

// member is the events of one member's part in a group call.
type member struct{ connect, release []event.Event }

func newMember(number int) member {
	id, callID := strconv.Itoa(number), fmt.Sprintf("%020d@controller.poc.example", number)
	message := func(sent bool, first, cseq string) event.Message {
		return event.Message{Side: proxy.Core, Sent: sent, Data: fmt.Appendf(nil, "%s\r\n"+
			"Via: SIP/2.0/UDP 198.51.100.2:5060;branch=z9hG4bK776asdhds;rport\r\nMax-Forwards: 70\r\n"+
			"From: <sip:group@poc.example>;tag=1928301774\r\nTo: <sip:ann@poc.example>;tag=a6c85cf\r\n"+
			"Call-ID: %s\r\nCSeq: %s\r\nContact: <sip:group@198.51.100.2:5060>;isfocus\r\nContent-Length: 0\r\n\r\n", first, callID, cseq)}
	}
	floor := func(way event.Way, m tbcp.Message) event.Floor { return event.Floor{Call: id, Way: way, Message: m} }
	invite, now := &sip.Request{}, time.Now().UTC()
	invite.Method, invite.CallID, invite.CSeq = sip.Invite, callID, 1
	return member{
		connect: []event.Event{
			message(false, "INVITE sip:ann@poc.example SIP/2.0", "1 INVITE"), event.Request{Side: proxy.Core, Method: sip.Invite},
			event.CallBegan{Call: id, Side: proxy.Core, Request: invite},
			event.LegBound{Call: id, CallID: "session " + id}, event.LegBound{Call: id, Side: proxy.Core, CallID: callID},
			floor(event.Sent, tbcp.Connect{}), floor(event.Received, tbcp.Ack{}),
			message(true, "SIP/2.0 200 OK", "1 INVITE"), message(false, "ACK sip:ann@poc.example SIP/2.0", "1 ACK"),
			floor(event.Relayed, tbcp.Taken{URI: "sip:dispatcher@poc.example"}), event.BurstBegan{Side: proxy.Core},
		},
		release: []event.Event{
			message(false, "BYE sip:ann@poc.example SIP/2.0", "2 BYE"), event.Request{Side: proxy.Core, Method: sip.Bye},
			event.CallEnded{Call: api.Call{
				ID: id, User: ann, State: api.Ended, Direction: api.Incoming, Peer: "sip:dispatcher@poc.example", Group: "sip:group@poc.example",
				Controller: netip.MustParseAddrPort("198.51.100.2:5060"), CoreCallID: callID, Started: now, Connected: now, Ended: now, Cause: "released by the server",
			}},
			floor(event.Sent, tbcp.Disconnect{}), message(true, "SIP/2.0 200 OK", "2 BYE"), floor(event.Received, tbcp.Ack{}),
			event.CallForgotten{Call: id},
		},
	}
}

func (o *Observer) tell(events []event.Event) {
	for _, e := range events {
		o.Observe(e)
	}
}

type nowhere struct{}

func (nowhere) Append(...charging.Record) {}

// asDeployed has the daemon's logger, and makes charging records.
func asDeployed(t testing.TB, c config.Config, journal func(charging.File) charging.Sink) *Observer {
	o, err := Open(c, Options{Log: logging.New(io.Discard, config.Log{}), Now: time.Now, Methods: []sip.Method{sip.Invite, sip.Bye}, Journal: journal})
	if err != nil {
		t.Fatal(err)
	}
	t.Cleanup(func() { o.Close() })
	return o
}

func toNowhere(charging.File) charging.Sink { return nowhere{} }

func BenchmarkAGroupMember(b *testing.B) {
	members := make([]member, 10_000)
	for i := range members {
		members[i] = newMember(i)
	}
	o := asDeployed(b, config.Config{}, toNowhere)
	var connecting, releasing time.Duration
	for b.Loop() {
		began := time.Now()
		for _, m := range members {
			o.tell(m.connect)
		}
		connected := time.Now()
		for _, m := range members {
			o.tell(m.release)
		}
		connecting, releasing = connecting+connected.Sub(began), releasing+time.Since(connected)
	}
	b.ReportMetric(float64(connecting)/float64(b.N*len(members)), "ns/connect")
	b.ReportMetric(float64(releasing)/float64(b.N*len(members)), "ns/release")
}

func TestAGroupMemberCostsFewAllocationsAndASessionNone(t *testing.T) {
	o, m := asDeployed(t, config.Config{}, toNowhere), newMember(1)
	if got := testing.AllocsPerRun(100, func() { o.tell(m.connect) }); got > 5 {
		t.Errorf("connecting a member takes %v allocations", got)
	}
	session := []event.Event{
		m.connect[0], m.connect[1], event.SessionOpened{User: ann, Source: source}, event.LegBound{User: ann, CallID: "c"}, event.SessionEnded{User: ann},
	}
	o.tell(m.release)
	equal(t, "allocations for a session", testing.AllocsPerRun(100, func() { o.tell(session) }), 0)
}

func TestACrowdThatLeavesAtOnceIsChargedInFull(t *testing.T) {
	const members = 10_000
	c := withFile(t)
	o := asDeployed(t, c, nil)
	for i := range members {
		o.Observe(event.CallEnded{Call: api.Call{ID: strconv.Itoa(i), Direction: api.Incoming}})
	}
	equal(t, "close", o.Close(), nil)
	text, _ := os.ReadFile(c.Charging.File)
	equal(t, "lines", bytes.Count(text, []byte("\n")), members)
	equal(t, "figures", o.Charging(), charging.Stats{Written: members})
}

func TestHugeRecordsThatTheFileDoesNotTakeStopNewWorkSooner(t *testing.T) {
	o := asDeployed(t, withFile(t), nil)
	equal(t, "close", o.Close(), nil)
	o.file.Append(slices.Repeat(records{{Line: make([]byte, maxUnchargedBytes/1024)}}, 1024)...)
	equal(t, "ready", o.Ready(), errUncharged)
}
