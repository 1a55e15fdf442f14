package record

import (
	"bytes"
	"encoding/json"
	"fmt"
	"math/rand/v2"
	"net/netip"
	"reflect"
	"slices"
	"strings"
	"testing"
	"time"

	"github.com/google/go-cmp/cmp"

	"github.com/pocedge/pocedge/internal/edge/leg"
	"github.com/pocedge/pocedge/internal/node/store"
	"github.com/pocedge/pocedge/presession"
	"github.com/pocedge/pocedge/proxy"
	"github.com/pocedge/pocedge/sip"
)

var anchor = time.Date(2026, 12, 1, 12, 0, 0, 0, time.UTC)

// fill gives every exported field a value, but leaves a share of them zero.
func fill(v reflect.Value, random *rand.Rand, zeros float64) {
	if !v.CanSet() || random.Float64() < zeros {
		return
	}
	address := netip.MustParseAddr([]string{"192.0.2.0", "2001:db8::", "::ffff:192.0.2.1", "fe80::1%eth0"}[random.IntN(4)])
	switch v.Interface().(type) {
	case presession.Timers: // the configuration's
		return
	case time.Time:
		v.Set(reflect.ValueOf(anchor.Add(time.Duration(random.Int64N(1e18) - 5e17))))
		return
	case netip.Addr:
		v.Set(reflect.ValueOf(address))
		return
	case netip.AddrPort:
		v.Set(reflect.ValueOf(netip.AddrPortFrom(address, uint16(random.IntN(3)*30000))))
		return
	}
	switch v.Kind() {
	case reflect.Bool:
		v.SetBool(random.IntN(2) == 0)
	case reflect.String: // some are repeated, some common and some end in a zero
		v.SetString([]string{fmt.Sprint("w", random.IntN(200)), "audio", "é\x00", strings.Repeat("long", 40)}[random.IntN(4)])
	case reflect.Int, reflect.Int64:
		v.SetInt(int64(random.Uint64()) >> random.IntN(64))
	case reflect.Uint8, reflect.Uint16, reflect.Uint32, reflect.Uint64:
		v.SetUint(random.Uint64() >> random.IntN(64))
	case reflect.Pointer:
		v.Set(reflect.New(v.Type().Elem()))
		fill(v.Elem(), random, zeros)
	case reflect.Slice:
		length := 1 + random.IntN(2)
		v.Set(reflect.MakeSlice(v.Type(), length, length))
		fallthrough
	case reflect.Array:
		for i := range v.Len() {
			fill(v.Index(i), random, zeros)
		}
	case reflect.Struct:
		for i := range v.NumField() {
			fill(v.Field(i), random, zeros)
		}
	default:
		panic(fmt.Sprint("no value for ", v.Type()))
	}
}

func someUser(seed uint64) (u User) {
	fill(reflect.ValueOf(&u).Elem(), rand.New(rand.NewPCG(seed, 0)), []float64{0, 0.1, 0.5}[seed%3])
	u.ID, u.Sessions = "sip:ann@poc.example", append(u.Sessions, Session{})
	for i := range u.Calls {
		u.Calls[i].Session = len(u.Sessions) - 1
	}
	return u
}

func diff(want, got User) string {
	if reflect.DeepEqual(want, got) {
		return ""
	}
	return cmp.Diff(want, got, cmp.AllowUnexported(leg.SessionTimer{}),
		cmp.Comparer(func(a, b netip.Addr) bool { return a == b }), cmp.Comparer(func(a, b netip.AddrPort) bool { return a == b }))
}

// This fails for a field that was added to a stored type, but not to fields.go.
func TestEveryFieldComesBack(t *testing.T) {
	for seed := range uint64(300) {
		u := someUser(seed)
		value := Append([]byte("before"), &u)[len("before"):]
		got, err := Decode(value, anchor)
		if d := diff(someUser(seed), got) + diff(someUser(seed), u); d != "" || err != nil {
			t.Fatalf("seed %d: %v\n%s", seed, err, d)
		}
		if idle := len(u.Calls) == 0; store.IsIdle(value) != idle || IsIdleJSON(value) {
			t.Fatalf("seed %d: the mark of a user with %d calls is %d", seed, len(u.Calls), value[0])
		}
	}
}

func TestCountsAloneDoNotChangeWhatLasts(t *testing.T) {
	u := someUser(0)
	c, before := &u.Calls[0], Append(nil, &u)
	c.Talk[1].Bursts++
	c.Bridge.Flows[0].Packets++
	c.Bridge.Retired[proxy.Core].Bytes++
	if after := Append(nil, &u); bytes.Equal(after, before) || !bytes.Equal(Lasting(after), Lasting(before)) {
		t.Error("counts must be in the record, and not in what lasts")
	}
	if u.Calls[len(u.Calls)-1].Restarts++; bytes.Equal(Lasting(Append(nil, &u)), Lasting(before)) {
		t.Error("the last field is not in what lasts")
	}
}

func TestDecodedTimesFollowTheAnchorsMonotonicClock(t *testing.T) {
	now := time.Now()
	u := User{ID: "a", Sessions: []Session{{}}}
	u.Sessions[0].Leg.RefreshDue = now.Add(time.Minute).Round(0)
	got, _ := Decode(Append(nil, &u), now)
	if due := got.Sessions[0].Leg.RefreshDue; due != now.Add(time.Minute) { // unlike Equal, this compares the monotonic readings too
		t.Errorf("got %v a minute after %v", due, now)
	}
}

func TestAFieldThatALaterReleaseAddsIsPassedOver(t *testing.T) {
	w, added, next := newWriter(nil), 7, uint16(9)
	g := w.open()
	w.flow(&sip.Flow{Transport: sip.TCP})
	number(w, &added)
	w.close(g)
	number(w, &next)

	r, next := newReader(string(w.out), anchor), 0
	var flow sip.Flow
	g = r.open()
	r.flow(&flow)
	r.close(g)
	if number(r, &next); flow.Transport != sip.TCP || next != 9 || r.err != nil {
		t.Errorf("got %v, then %d, %v", flow, next, r.err)
	}
}

func TestOnlyAUserWithoutACallIsIdleInFormat1(t *testing.T) {
	idle, _ := json.Marshal(User{ID: `sip:"Calls":@h`, Sessions: []Session{{}}})
	busy, _ := json.Marshal(User{Calls: []Call{{}}})
	if !IsIdleJSON(idle) || IsIdleJSON(busy) {
		t.Errorf("idle: %t, with a call: %t", IsIdleJSON(idle), IsIdleJSON(busy))
	}
}

func TestDamageIsAnError(t *testing.T) {
	for value, want := range map[string]string{
		"":                          "it is of no known format",
		"\x09":                      "it is of no known format",
		"{}":                        "it names no user",
		`{"ID":"a","Calls":[{}]}`:   "a call has no session",
		"\x02\x05\x02a":             errMalformed.Error(), // a group
		"\x02\x02\x04a":             errMalformed.Error(), // a text
		"\x02\x01\x7f":              errMalformed.Error(), // a word
		"\x02\x01\x80":              errMalformed.Error(), // a number
		"\x02\x05\x02a\xff\xff\x7f": errMalformed.Error(), // a list
		"\x02\x0c\x02a\x00\x01\x07\x00\x00\x00\x00\x02\x00\x03": errMalformed.Error(), // an address
	} {
		if _, err := Decode([]byte(value), anchor); fmt.Sprint(err) != want {
			t.Errorf("%q: got %v, want %s", value, err, want)
		}
	}
}

func FuzzDecode(f *testing.F) {
	for seed := range uint64(6) {
		f.Add(Append(nil, new(someUser(seed))))
	}
	f.Fuzz(func(t *testing.T, value []byte) {
		if !bytes.HasPrefix(value, Lasting(value)) {
			t.Error("what lasts is no part of the record")
		}
		if u, err := Decode(value, anchor); err == nil {
			if _, err := Decode(Append(nil, &u), anchor); err != nil {
				t.Errorf("what was read cannot be written: %v", err)
			}
		}
	})
}

func TestPortsComeBack(t *testing.T) {
	for _, want := range [][]uint16{{1}, {10000, 10002, 19999}, {0, 65535}} {
		var ports, got Ports
		for _, port := range append(want, 30000) {
			ports.Set(port, true)
		}
		ports.Set(30000, false)
		if err := got.Read(ports.Record()); err != nil || !slices.Equal(got.List(), want) {
			t.Errorf("got %v, %v; want %v", got.List(), err, want)
		}
	}
	if value := new(Ports).Record(); value != nil {
		t.Errorf("no ports are %q", value)
	}
	for _, value := range []string{"", "\x04\x00", "\x02\x00\x00\x01", "\x04\x1f\xff\x01\x01"} {
		if new(Ports).Read([]byte(value)) == nil {
			t.Errorf("%q is taken for ports", value)
		}
	}
}
