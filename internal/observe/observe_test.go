package observe

import (
	"context"
	"errors"
	"fmt"
	"log/slog"
	"net/netip"
	"os"
	"path/filepath"
	"strings"
	"testing"
	"testing/synctest"
	"time"

	"github.com/prometheus/client_golang/prometheus/testutil"
	"github.com/prometheus/common/expfmt"

	"github.com/pocedge/pocedge/internal/admin/api"
	"github.com/pocedge/pocedge/internal/config"
	"github.com/pocedge/pocedge/internal/observe/charging"
	"github.com/pocedge/pocedge/internal/observe/event"
	"github.com/pocedge/pocedge/internal/testkit/siptest"
	"github.com/pocedge/pocedge/internal/testkit/testenv"
	"github.com/pocedge/pocedge/proxy"
	"github.com/pocedge/pocedge/sip"
)

const ann = "sip:ann@poc.example"

var (
	errStopped = errors.New("stopped")
	source     = netip.MustParseAddrPort("192.0.2.2:5060")
	bye        = event.Message{Flow: sip.Flow{Local: source, Remote: source}, Data: []byte("BYE sip:a SIP/2.0\r\nCall-ID: c\r\nCSeq: 2 BYE\r\n\r\n")}
	ended      = event.CallEnded{Call: api.Call{ID: "1", User: ann, Peer: "sip:bob@h", Cause: "done"}}
)

func equal[T comparable](t *testing.T, what string, got, want T) {
	t.Helper()
	if got != want {
		t.Errorf("%s: got %v, want %v", what, got, want)
	}
}

// logLines are the log without its times.
type logLines struct{ text string }

func (l *logLines) Write(line []byte) (int, error) {
	_, text, _ := strings.Cut(string(line), "level=")
	l.text += text
	return len(line), nil
}

func open(t *testing.T, c config.Config, journal func(charging.File) charging.Sink) (*Observer, *logLines) {
	log := &logLines{}
	o, err := Open(c, Options{
		Log: slog.New(slog.NewTextHandler(log, &slog.HandlerOptions{Level: slog.LevelDebug})), Now: time.Now, Node: "edge-1", Journal: journal,
		Figures: func() (Figures, error) { return Figures{MediaSockets: 7}, nil },
	})
	if err != nil {
		t.Fatal(err)
	}
	t.Cleanup(func() { o.Close() })
	return o, log
}

func withFile(t *testing.T) config.Config {
	return config.Config{Charging: config.Charging{File: filepath.Join(t.TempDir(), "calls.jsonl")}}
}

func exports(o *Observer, name, rest string) bool {
	text, _ := testutil.CollectAndFormat(o.Metrics(), expfmt.TypeTextPlain, "pocedge_"+name)
	return strings.Contains(string(text), "\npocedge_"+name+rest+"\n")
}

func TestEveryReaderHearsTheStream(t *testing.T) {
	c := withFile(t)
	c.HEP.Collector = netip.MustParseAddrPort(siptest.Listen(t, "127.0.0.1").LocalAddr().String())
	o, _ := open(t, c, nil)
	equal(t, "wants RTCP", o.WantsRTCP(), true)
	for _, e := range []event.Event{event.CallRestored{Call: "1"}, event.LegBound{Call: "1", CallID: "c"}, bye, ended, event.Dropped{Reason: sip.DropStray}} {
		o.Observe(e)
	}
	history, _ := o.History("1")
	equal(t, "events in the history", len(history), 3)
	drops := map[string]uint64{}
	o.AddDrops(drops)
	equal(t, "drops", drops[string(sip.DropStray)], 1)
	equal(t, "the edge's figures", exports(o, "media_sockets", " 7"), true)
	testenv.Eventually(t, "the export", func() bool { return exports(o, "hep_packets_total", `{result="sent"} 1`) })

	equal(t, "close", o.Close(), nil)
	equal(t, "charged", exports(o, "charging_records_total", " 1"), true)
	line, _ := os.ReadFile(c.Charging.File)
	equal(t, "the file", string(line), string(charging.NewRecord(ended.Call, "edge-1").Line)+"\n")
}

func TestTheHotEventsAllocateNothing(t *testing.T) {
	o, _ := open(t, config.Config{}, nil)
	equal(t, "wants RTCP", o.WantsRTCP(), false)
	o.Observe(event.CallRestored{Call: "1"})
	o.Observe(event.LegBound{Call: "1", CallID: "c"})
	tell := func() {
		for range 100 { // enough to fill the history in the first, uncounted, run
			o.Observe(event.Message{Data: bye.Data})
			o.Observe(event.Report{ClockRate: uint32(len(bye.Data))})
		}
	}
	equal(t, "allocations", testing.AllocsPerRun(10, tell), 0)
}

func TestLogLines(t *testing.T) {
	r := &sip.Request{}
	r.Method, r.From.URI, r.Flow.Remote = sip.Invite, "sip:ann:secret@poc.example", source
	const refused = `INFO msg="request refused" side=core method=INVITE source=192.0.2.2:5060 from=sip:ann@poc.example error=`
	long := strings.Repeat("x", 256)
	for want, e := range map[string]event.Event{
		refused + "stopped":        event.Refused{Side: proxy.Core, Request: r, Err: errStopped},
		refused + `"bad line ..."`: event.Refused{Side: proxy.Core, Request: r, Err: errors.New(`bad line "k=secret"`)},
		refused + long:             event.Refused{Side: proxy.Core, Request: r, Err: errors.New(long + "y")},
		`INFO msg="call ended" call=1 user=sip:ann@poc.example peer=sip:bob@h cause=done`: ended,
		`DEBUG msg="session opened" user=sip:ann@poc.example source=192.0.2.2:5060`:       event.SessionOpened{User: ann, Source: source},
		`DEBUG msg="session ended" user=sip:ann@poc.example cause=drained`:                event.SessionEnded{User: ann, Cause: "drained"},
	} {
		o, log := open(t, config.Config{}, nil)
		o.Observe(e)
		o.Observe(event.Refused{Request: r, Err: sip.Refuse(sip.StatusUnauthorized, "log in")})
		o.Observe(event.CallEnded{Shutdown: true})
		equal(t, "the log", log.text, want+"\n")
	}
}

type records []charging.Record

func (r *records) Append(more ...charging.Record) { *r = append(*r, more...) }

func TestAJournalComesBetweenCallsAndTheFile(t *testing.T) {
	var file charging.File
	var held records
	journal := func(f charging.File) charging.Sink { file = f; return &held }
	o, _ := open(t, withFile(t), journal)
	o.Observe(ended)
	equal(t, "the file", file, charging.File(o.file))
	equal(t, "records in the journal and the file", fmt.Sprint(len(held), o.Charging()), "1 {0 0 0 false}")
	open(t, config.Config{}, journal)
	equal(t, "no file", file, nil)
}

func TestRecordsThatTheFileDoesNotTakeStopNewWork(t *testing.T) {
	c := withFile(t)
	o, _ := open(t, c, nil)
	equal(t, "close", o.Close(), nil)
	o.file.Append(make(records, maxUncharged-1)...)
	equal(t, "ready", o.Ready(), nil)
	o.Observe(ended)
	equal(t, "ready", o.Ready(), errUncharged)
	equal(t, "closed without an error", o.Close() == nil, false)
}

func TestOpenNamesTheKeyThatFails(t *testing.T) {
	missing, badPassword := filepath.Join(t.TempDir(), "no", "file"), withFile(t)
	badPassword.HEP = config.HEP{Collector: netip.MustParseAddrPort("127.0.0.1:9060"), PasswordFile: missing}
	for key, c := range map[string]config.Config{"charging.file": {Charging: config.Charging{File: missing}}, "hep.password_file": badPassword} {
		synctest.Test(t, func(t *testing.T) { // which fails if a goroutine is left
			o, err := Open(c, Options{})
			got, _, _ := strings.Cut(fmt.Sprint(err), ":")
			equal(t, "key", got, key)
			equal(t, "close", o.Close(), nil)
		})
	}
}

func TestCloseLeavesNoGoroutine(t *testing.T) {
	c := withFile(t)
	c.HEP.Collector = netip.MustParseAddrPort(siptest.Listen(t, "127.0.0.1").LocalAddr().String())
	synctest.Test(t, func(t *testing.T) { open(t, c, nil) })
}

func newRelay(t *testing.T) *proxy.Relay {
	side := proxy.SideConfig{Addresses: []netip.Addr{netip.MustParseAddr("127.0.0.1")}, Ports: proxy.PortRange{First: 20000, Last: 20009}}
	relay, err := proxy.New(proxy.Config{Access: side, Core: side})
	if err != nil {
		t.Fatal(err)
	}
	t.Cleanup(func() { relay.Close() })
	return relay
}

func TestATraceFollowsTheLegsThatAreBoundUntilTheObserverCloses(t *testing.T) {
	o, log := open(t, config.Config{}, nil)
	ctx, cancel := context.WithTimeout(t.Context(), testenv.Patience)
	defer cancel()
	var labels []string
	err := o.Trace(ctx, Trace{
		Relay: newRelay(t), User: ann,
		Bind: func() error {
			o.Observe(bye) // of no dialog that is known yet
			o.Observe(event.LegBound{User: ann, CallID: "c"})
			o.Observe(bye)
			return nil
		},
		Take: func(e api.Event, _ bool) error {
			if labels = append(labels, e.Label); e.Kind == api.SIP {
				equal(t, "a trace is counted", exports(o, "traces", " 1"), true)
				return o.Close()
			}
			return nil
		},
	})
	equal(t, "error", errors.Join(err, ctx.Err()), nil)
	equal(t, "events", strings.Join(labels, "; "), "tracing "+ann+"; BYE")
	equal(t, "traces", o.Traces(), 0)
	equal(t, "the log", log.text, `INFO msg="trace started" user=`+ann+" media=false\n"+`INFO msg="trace ended" user=`+ann+"\n")
}

func TestTracesAreLimitedAndOneThatFailsLeavesNothing(t *testing.T) {
	o, log := open(t, config.Config{}, nil)
	trace := Trace{Relay: newRelay(t), User: ann}
	trace.Bind = func() error { return o.Trace(t.Context(), trace) } // each opens the next
	equal(t, "error", fmt.Sprint(o.Trace(t.Context(), trace)), "16 traces are running, which is the limit")
	equal(t, "traces", o.Traces(), 0)
	equal(t, "the log", log.text, "")
}
