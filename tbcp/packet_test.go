package tbcp

import (
	"bytes"
	"encoding/hex"
	"errors"
	"reflect"
	"strings"
	"testing"
	"time"
)

const testSSRC = 0x11223344

func unhex(t testing.TB, s string) []byte {
	t.Helper()
	b, err := hex.DecodeString(strings.ReplaceAll(s, " ", ""))
	if err != nil {
		t.Fatal(err)
	}
	return b
}

var vectors = []struct {
	message Message
	hex     string
}{
	{Request{}, "80cc0002 11223344 506f4331"},
	{Request{PriorityHigh, 0xe000000080000000}, "80cc0006 11223344 506f4331 66020002 6708e000 00008000 00000000"},
	{Granted{30, 3}, "81cc0004 11223344 506f4331 6502001e 64020003"},
	{Taken{false, 0xaabbccdd, "sip:a@b", "Al", 3}, "82cc0008 11223344 506f4331 aabbccdd 01077369 703a6140 62020241 6c000000 64020003"},
	{Taken{true, 0xaabbccdd, "sip:a@b", "Al", 0}, "92cc0007 11223344 506f4331 aabbccdd 01077369 703a6140 62020241 6c000000"},
	{Deny{DenyTaken, ""}, "83cc0003 11223344 506f4331 01000000"},
	{Deny{DenyListenOnly, "abc"}, "83cc0004 11223344 506f4331 05036162 63000000"},
	{Release{1234, false}, "84cc0003 11223344 506f4331 04d20000"},
	{Release{0, true}, "84cc0003 11223344 506f4331 00008000"},
	{Idle{}, "85cc0002 11223344 506f4331"},
	{Revoke{RevokeTooLong, 10}, "86cc0003 11223344 506f4331 0002000a"},
	{Ack{TypeConnect, AckAccepted}, "87cc0003 11223344 506f4331 78000000"},
	{Ack{TypeConnect, AckBusy}, "87cc0003 11223344 506f4331 78010000"},
	{Ack{Of: TypeDisconnect}, "87cc0003 11223344 506f4331 58000000"},
	{Ack{Of: TypeTakenAckWanted}, "87cc0003 11223344 506f4331 90000000"},
	{QueueRequest{}, "88cc0002 11223344 506f4331"},
	{QueueResponse{PriorityNormal, 2}, "89cc0003 11223344 506f4331 01000200"},
	{Disconnect{}, "8bcc0002 11223344 506f4331"},
	{
		Connect{SessionType: SessionOneToOne, Inviter: "sip:a@b", SessionIdentity: "sip:s@c"},
		"8fcc0008 11223344 506f4331 a0000100 01077369 703a6140 62010773 69703a73 40630000",
	},
	{
		Connect{SessionPrearranged, true, "sip:a@b", "Al", "sip:s@c", "G", "sip:g@c"},
		"8fcc000c 11223344 506f4331 f8000380 01077369 703a6140 62020241 6c010773 69703a73 40630201 47010773 69703a67 40630000",
	},
	{Unknown{20, []byte{1, 2, 3, 4}}, "94cc0003 11223344 506f4331 01020304"},
}

func TestEveryMessageBothWays(t *testing.T) {
	for _, v := range vectors {
		want := unhex(t, v.hex)
		if got, err := Marshal(testSSRC, v.message); err != nil || !bytes.Equal(got, want) {
			t.Errorf("Marshal(%+v) = %x, %v; want %x", v.message, got, err, want)
		}
		if ssrc, got, err := Unmarshal(want); err != nil || ssrc != testSSRC || !reflect.DeepEqual(got, v.message) {
			t.Errorf("Unmarshal(%s) = %x, %+v, %v; want %+v", v.hex, ssrc, got, err, v.message)
		}
	}
}

func TestUntidyMessagesReadLikeCleanOnes(t *testing.T) {
	for name, c := range map[string]struct {
		hex  string
		want Message
	}{
		"items reversed":      {"81cc0004 11223344 506f4331 64020003 6502001e", Granted{30, 3}},
		"unknown item":        {"81cc0004 11223344 506f4331 68020005 6502001e", Granted{30, 0}},
		"Taken without name":  {"82cc0007 11223344 506f4331 aabbccdd 01077369 703a6140 62000000 64020003", Taken{false, 0xaabbccdd, "sip:a@b", "", 3}},
		"name in lower case":  {"85cc0002 11223344 706f6331", Idle{}},
		"RTCP padding":        {"a7cc0003 11223344 506f4331 78010002", Ack{TypeConnect, AckBusy}},
		"followed by another": {"80cc0002 11223344 506f4331 85cc0002 11223344 506f4331", Request{}},
	} {
		if _, got, err := Unmarshal(unhex(t, c.hex)); err != nil || got != c.want {
			t.Errorf("%s: got %+v, %v; want %+v", name, got, err, c.want)
		}
	}
}

func TestBadPacketsAreErrors(t *testing.T) {
	for packet, want := range map[string]error{
		"":                                    ErrNotTBCP,
		"80cc0002 11223344 4d435054":          ErrNotTBCP,
		"80c90002 11223344 506f4331":          ErrNotTBCP,
		"00cc0002 11223344 506f4331":          ErrNotTBCP,
		"80cc0003 11223344 506f4331":          ErrMalformed,
		"80cc0000 11223344 506f4331":          ErrMalformed,
		"87cc0002 11223344 506f4331":          ErrMalformed,
		"83cc0003 11223344 506f4331 01096162": ErrMalformed,
		"81cc0003 11223344 506f4331 65011e00": ErrMalformed,
		"8fcc0003 11223344 506f4331 20000100": ErrMalformed,
	} {
		if _, _, err := Unmarshal(unhex(t, packet)); !errors.Is(err, want) {
			t.Errorf("Unmarshal(%s) = %v; want %v", packet, err, want)
		}
	}
}

func TestLongNamesAreCutOnACharacterBoundary(t *testing.T) {
	packet, err := Marshal(testSSRC, Connect{InviterName: strings.Repeat("é", 200)})
	if err != nil {
		t.Fatal(err)
	}
	if _, got, _ := Unmarshal(packet); got != (Connect{InviterName: strings.Repeat("é", 127)}) {
		t.Errorf("got %+v", got)
	}
}

func TestWhatDoesNotFitIsRefused(t *testing.T) {
	for _, m := range []Message{
		Connect{Group: "sip:" + strings.Repeat("g", 252)}, Ack{Of: 32}, Ack{Reason: 2048},
		QueueResponse{Priority: 256}, Unknown{Subtype: 32},
	} {
		if _, err := Marshal(testSSRC, m); !errors.Is(err, ErrRange) {
			t.Errorf("Marshal(%+v) = %v", m, err)
		}
	}
}

func TestTimestampsKeepTheirOrderAcross2036(t *testing.T) {
	if got := NewTimestamp(time.Unix(0, 5e8)); got != 0x83aa7e80_80000000 {
		t.Errorf("half a second into 1970 = %x", got)
	}
	early := NewTimestamp(time.Date(2036, 2, 7, 0, 0, 0, 0, time.UTC))
	late := NewTimestamp(time.Date(2036, 2, 8, 0, 0, 0, 0, time.UTC))
	if !early.Before(late) || late.Before(early) {
		t.Errorf("%x is not before %x", early, late)
	}
}

func FuzzUnmarshal(f *testing.F) {
	for _, v := range vectors {
		f.Add(unhex(f, v.hex))
	}
	f.Fuzz(func(t *testing.T, packet []byte) {
		ssrc, m, err := Unmarshal(packet)
		if err != nil {
			return
		}
		written, err := Marshal(ssrc, m)
		if err != nil {
			return
		}
		if _, again, err := Unmarshal(written); err != nil || again.Type() != m.Type() {
			t.Errorf("%+v was written as %x, which reads as %+v, %v", m, written, again, err)
		}
	})
}
