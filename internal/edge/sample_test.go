package edge

import (
	"bytes"
	"encoding/json"
	"errors"
	"flag"
	"fmt"
	"math"
	"net/netip"
	"os"
	"path/filepath"
	"regexp"
	"slices"
	"strings"
	"testing"
	"time"

	"github.com/pocedge/pocedge/internal/admin/api"
	"github.com/pocedge/pocedge/internal/config"
	"github.com/pocedge/pocedge/internal/edge/record"
	"github.com/pocedge/pocedge/internal/host/ktime"
	"github.com/pocedge/pocedge/internal/node/store"
	"github.com/pocedge/pocedge/internal/observe/charging"
	"github.com/pocedge/pocedge/internal/testkit/siptest"
	"github.com/pocedge/pocedge/internal/testkit/testclock"
	"github.com/pocedge/pocedge/internal/testkit/testenv"
	"github.com/pocedge/pocedge/proxy"
	"github.com/pocedge/pocedge/sip"
	"github.com/pocedge/pocedge/tbcp"
)

// A sample is written once, when its format is new, and is never changed.
var writeSample = flag.Bool("write-sample", false, "write the sample store of the current format, if there is none")

var sampleTime = time.Date(2026, 12, 1, 12, 0, 0, 0, time.UTC)

// sampleRig has media addresses that no other test uses, since a sample names its ports.
func sampleRig(t *testing.T) *rig {
	r := newRig(t, withStore, func(c *config.Config) {
		c.Access.Media.Addresses = []netip.Addr{netip.MustParseAddr(accessNet + "101")}
		c.Core.Media.Addresses = []netip.Addr{netip.MustParseAddr(coreNet + "101")}
	})
	r.clock = testclock.At(sampleTime)
	return r
}

func check(t *testing.T, err error) {
	t.Helper()
	if err != nil {
		t.Fatal(err)
	}
}

func makeSample(t *testing.T, dir string) {
	r := sampleRig(t)
	r.crash(0)
	a := r.handset(ann, 2)
	a.description = a.sdp("8 96", fmt.Sprintf(amr, 96), "a=rtcp-mux", "a=ptime:20", "b=AS:80") + "a=fmtp:TBCP queuing=1;poc_sess_priority=1\r\n"
	a.open("Supported: timer", "Allow: UPDATE", `P-Asserted-Identity: "Ann Lée" <`+ann+">", "Record-Route: <sip:"+a.Addr().String()+";lr>")
	a.register().Gets(sip.StatusOK)
	a.publish(simultaneousSetting).Gets(sip.StatusOK)
	server := a.callOut()
	a.talks(server)
	server.tells(a, tbcp.Granted{})
	r.advance(time.Second / 4)
	server.tells(a, tbcp.Idle{})
	subscribe := a.NewDialog(ann, identity).Send(sip.Subscribe, "", "Event: conference")
	r.server.Expect("SUBSCRIBE").OK()
	subscribe.Gets(sip.StatusOK)
	r.handset(ann, 2).callOnDemand()
	releasing, connecting := r.handset(bob, 3).open(), r.handset(crew, 4)
	connecting.withVideo("12")
	connecting.open()
	releasing.callIn().bye()
	releasing.gets(tbcp.Disconnect{})
	ended := r.calls(api.Query{State: api.Ended})[0]
	ended.ID = "pending"
	r.party(r.server, bob).invite(crew, focus).Confirm()
	check(t, r.edge.Close())
	r.store.records[chargePrefix+"pending"] = charging.NewRecord(ended, "edge-1").Line
	file, err := store.OpenFile(dir)
	check(t, err)
	check(t, file.Write(r.store.records))
	check(t, file.Close())
	var meaning []byte
	for _, id := range []sip.URI{ann, bob, crew} {
		meaning = append(append(meaning, asJSON(t, r.store.records[store.Key(store.UserPrefix+id)])...), '\n')
	}
	check(t, os.WriteFile(filepath.Join(dir, meaningFile), meaning, 0o600))
}

// meaningFile says what a sample's users meant when they were written. Those of format 1 say it themselves.
const meaningFile = "users.jsonl"

func asJSON(t *testing.T, value []byte) []byte {
	u, err := record.Decode(value, sampleTime)
	check(t, err)
	text, err := json.Marshal(u)
	check(t, err)
	return text
}

func TestEverySampleStoreOpensWhole(t *testing.T) {
	for format := 1; format <= store.Format; format++ {
		dir := filepath.Join("testdata", fmt.Sprint("format", format))
		if _, err := os.Stat(dir); *writeSample && err != nil {
			makeSample(t, dir)
		}
		t.Run(fmt.Sprint(format, "/as written"), func(t *testing.T) {
			opensWhole(t, dir, func(record []byte) []byte { return record })
		})
		if format > 1 {
			continue
		}
		t.Run(fmt.Sprint(format, "/with packets seen since this machine started"), func(t *testing.T) {
			earliest, latest := sinceBoot()
			seen := fmt.Appendf(nil, `"seen":%.0f`, max((earliest+latest)/2, latest-1000))
			opensWhole(t, dir, func(record []byte) []byte { return regexp.MustCompile(`"seen":\d+`).ReplaceAll(record, seen) })
		})
	}
}

// opensWhole starts an edge on a copy of a sample, whose records it passes through edit.
func opensWhole(t *testing.T, dir string, edit func(record []byte) []byte) {
	scratch := t.TempDir()
	check(t, os.CopyFS(scratch, os.DirFS(dir)))
	file, err := store.OpenFile(scratch)
	check(t, err)
	r, sample := sampleRig(t), map[sip.URI]any{}
	var pending string
	meaning, _ := os.ReadFile(filepath.Join(dir, meaningFile))
	take := func(key store.Key, value []byte) error {
		value = edit(slices.Clone(value))
		if r.store.records[key] = value; strings.HasPrefix(string(key), chargePrefix) {
			pending += string(value) + "\n"
		} else if value[0] == '{' {
			meaning = append(append(meaning, value...), '\n')
		}
		return nil
	}
	check(t, errors.Join(file.Load(take), file.LoadIdle(take)))
	for line := range bytes.Lines(meaning) {
		var user map[string]any
		check(t, json.Unmarshal(line, &user))
		sample[sip.URI(user["ID"].(string))] = user
	}
	check(t, file.Close())
	equal(t, "users in the sample", len(sample), 3)

	withCharging(t)(&r.config)
	r.crash(0)
	r.holds(7)
	r.charged(1)
	written, err := os.ReadFile(r.config.Charging.File)
	check(t, err)
	equal(t, "the charging file", string(written), pending)
	var ended sip.Dialog
	r.edge.loop.Do(func() {
		for id, want := range sample {
			var got any
			_ = json.Unmarshal(asJSON(t, r.edge.record(id)), &got)
			keeps(t, string(id), want, got)
		}
		ended = r.edge.find(crew).sessions[0].Leg.Dialog
	})
	handset := siptest.NewPeer(t, accessNet+"4", r.edge.Endpoints(proxy.Access)[0].Addr)
	(&siptest.Dialog{Peer: handset, CallID: ended.CallID, Local: ended.Remote, Remote: ended.Local, Target: factory, CSeq: 1}).Send(sip.Bye, "").Gets(sip.StatusOK)
}

// sinceBoot returns the times, in Unix milliseconds, that the relay's monotonic clock can express.
func sinceBoot() (earliest, latest float64) {
	uptime, now := ktime.Now(), time.Now()
	return float64(now.Add(-uptime).UnixMilli()), float64(now.UnixMilli())
}

// keepsSeen checks the time of a flow's last packet. One from before the machine
// started comes back as that start, and one from the future as the present.
func keepsSeen(t *testing.T, path string, want float64, got any) {
	earliest, latest := sinceBoot()
	nearest, slack := min(max(want, earliest), latest), 0.0
	if nearest != want {
		slack = float64(testenv.Patience.Milliseconds()) // the relay read its clocks at another moment
	}
	if seen, _ := got.(float64); math.Abs(seen-nearest) > slack {
		t.Errorf("%s was stored as %.0f and came back as %.0f, not %.0f", path, want, seen, nearest)
	}
}

// keeps checks that all that a sample says is still said, but for what a restart moves on purpose.
func keeps(t *testing.T, path string, want, got any) {
	switch want := want.(type) {
	case map[string]any:
		fields, _ := got.(map[string]any)
		for name, value := range want {
			switch name {
			case "LocalCSeq", "NextRemoteCSeq", "gate", "Restarts", "Timers":
			case "seen":
				keepsSeen(t, path+"."+name, value.(float64), fields[name])
			default:
				keeps(t, path+"."+name, value, fields[name])
			}
		}
	case []any:
		items, _ := got.([]any)
		for i, value := range want {
			keeps(t, fmt.Sprint(path, "/", i), value, append(items, make([]any, len(want))...)[i])
		}
	default:
		if want != got {
			t.Errorf("%s was stored as %v and came back as %v", path, want, got)
		}
	}
}
