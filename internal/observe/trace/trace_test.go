package trace

import (
	"fmt"
	"strings"
	"testing"
	"time"

	"github.com/pocedge/pocedge/internal/admin/api"
	"github.com/pocedge/pocedge/internal/observe/event"
	"github.com/pocedge/pocedge/internal/testkit/testclock"
	"github.com/pocedge/pocedge/proxy"
	"github.com/pocedge/pocedge/sip"
	"github.com/pocedge/pocedge/tbcp"
)

func (t *Tracer) tell(events ...event.Event) {
	for _, e := range events {
		t.Observe(e)
	}
}

func began(call, callID string) event.CallBegan {
	r := &sip.Request{}
	r.Method, r.CallID, r.CSeq = sip.Refer, callID, 2
	return event.CallBegan{Call: call, Side: proxy.Access, Request: r}
}

// sent is a message from the edge.
func sent(side proxy.Side, first, callID, cseq string) event.Message {
	return event.Message{Side: side, Sent: true, Data: fmt.Appendf(nil, "%s\r\nCall-ID: %s\r\nCSeq: %s\r\n\r\n", first, callID, cseq)}
}

func shows(t *testing.T, tracer *Tracer, call string, want ...string) {
	t.Helper()
	var got []string
	events, _ := tracer.History(call)
	for _, e := range events {
		if e.Kind != api.Note {
			e.Label = fmt.Sprintf("%s>%s %s", e.From, e.To, e.Label)
		}
		got = append(got, e.Label)
	}
	if got, want := strings.Join(got, "; "), strings.Join(want, "; "); got != want {
		t.Errorf("call %s:\ngot  %s\nwant %s", call, got, want)
	}
}

func TestAHistoryHoldsItsCallFromBeginningToRelease(t *testing.T) {
	clock := testclock.New()
	tracer := New(clock.Now)
	tracer.tell(
		began("1", "a"), event.LegBound{Call: "1", Side: proxy.Core}, event.LegBound{Call: "1", Side: proxy.Core, CallID: "c"},
		sent(proxy.Core, "INVITE", "c", "1 INVITE"), sent(proxy.Access, "INFO", "c", "1 INFO"), sent(proxy.Core, "INFO", "", "1 INFO"),
		event.Floor{Call: "1", Way: event.Sent, Side: proxy.Access, Message: tbcp.Disconnect{}},
		event.Floor{Call: "1", Way: event.Received, Side: proxy.Core, Message: tbcp.Idle{}},
		event.Floor{Call: "1", Way: event.Relayed, Side: proxy.Core, Message: tbcp.Idle{}},
		event.CallEnded{Call: api.Call{ID: "1", Ended: clock.Now(), Cause: "done"}},
		event.LegBound{Call: "1", Side: proxy.Core, CallID: "late"}, sent(proxy.Core, "BYE", "late", "2 BYE"),
		sent(proxy.Access, "SIP/2.0 200 OK", "a", "2 REFER"), sent(proxy.Access, "SIP/2.0 200 OK", "a", "3 REFER"), sent(proxy.Core, "BYE", "c", "2 BYE"),
	)
	clock.Advance(afterlife+1, func() {})
	tracer.tell(sent(proxy.Core, "BYE", "c", "2 BYE"))
	shows(t, tracer, "1", "access>edge REFER", "edge>core INVITE", "edge>access Disconnect", "core>edge Idle", "core>access Idle",
		"ended: done", "edge>access 200 OK (REFER)", "edge>core BYE")
}

func TestADialogIsTheLatestCallsAndAForgottenCallLeavesNothing(t *testing.T) {
	tracer := New(time.Now)
	tracer.tell(began("1", "a"), event.CallRestored{Call: "2"}, event.LegBound{Call: "2", CallID: "a"}, event.CallForgotten{Call: "1"})
	tracer.tell(sent(proxy.Access, "BYE", "a", "3 BYE"))
	shows(t, tracer, "1")
	shows(t, tracer, "2", "the edge restarted", "edge>access BYE")

	tracer.tell(event.CallForgotten{Call: "2"}, event.CallForgotten{Call: "2"}, event.LegBound{Call: "never began", CallID: "b"},
		event.Floor{Call: "2", Message: tbcp.Idle{}}, event.CallEnded{Call: api.Call{ID: "2"}})
	if all := &tracer.histories; len(all.byCall)+len(all.byDialog) != 0 {
		t.Errorf("left: %v, %v", all.byCall, all.byDialog)
	}
}

func TestALongHistoryKeepsItsStartAndItsEnd(t *testing.T) {
	tracer := New(time.Now)
	tracer.tell(began("1", "a"))
	for status := range maxSteps + 4 {
		tracer.tell(sent(proxy.Access, fmt.Sprint("SIP/2.0 ", 701+status), "a", "2 REFER"))
	}
	events, omitted := tracer.History("1")
	before, after := events[api.LadderHead-1].Label, events[api.LadderHead].Label
	if got := fmt.Sprintf("%d %d %.3s %.3s", len(events), omitted, before, after); got != "48 5 715 721" {
		t.Errorf("events, omitted and the two around the gap: %s", got)
	}
}
