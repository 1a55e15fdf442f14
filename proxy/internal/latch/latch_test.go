package latch

import (
	"fmt"
	"net/netip"
	"strings"
	"testing"
)

func source(text string) Source {
	a := netip.MustParseAddrPort(text)
	return Source{a.Addr().As16(), a.Port()}
}

var places = map[string]Source{
	"private": source("10.0.0.2:4000"), "private2": source("10.0.0.2:5000"),
	"public": source("192.0.2.2:4000"), "public2": source("192.0.2.2:5000"),
	"elsewhere": source("192.0.2.9:4000"), "elsewhere2": source("192.0.2.9:5000"),
	"carrier": source("100.64.3.4:4000"), "clat": source("192.0.0.4:4000"), "inner": source("10.9.0.1:1001"), "home": source("192.168.1.2:4000"),
	"a": source("192.0.2.2:1001"), "b": source("192.0.2.2:1002"), "c": source("192.0.2.2:1003"),
}

const (
	rtp, rtcp, floor = 0, 1, 2
	anonymous        = 0 // in place of an SSRC
)

// leg is the streams of one peer, used as the relay uses them.
type leg struct {
	streams  [3]Latch
	declared Source
	now      Second
}

func (l *leg) offer(declared Source) {
	for i := range l.streams {
		l.streams[i].Offer(l.declared, declared, l.now)
	}
	l.declared = declared
}

func (l *leg) restart() {
	for i := range l.streams {
		l.streams[i] = Restore(l.streams[i].State, l.now)
	}
}

func (l *leg) packet(from Source, ssrc uint32) Packet {
	p := Packet{From: from, At: l.now, HasSSRC: ssrc != anonymous, SSRC: ssrc, Declared: from == l.declared}
	for i := range l.streams {
		p.Consult(&l.streams[i])
	}
	return p
}

func (l *leg) send(stream int, from Source, ssrc uint32) Verdict {
	return l.streams[stream].Receive(l.packet(from, ssrc))
}

// A step is "offer PLACE", "wait SECONDS", "restart", "holder PLACE", "awaits BOOL",
// or "STREAM PLACE SSRC VERDICT" with 0 for no SSRC.
var scripts = map[string]string{
	"the SDP's endpoint takes its stream back at once": `offer public; rtp public 7 taken; rtp a 7 taken; rtp public 0 taken;
		rtp a 7 stale; wait 3; rtp a 7 refused`,
	"late packets are relayed and take nothing": `offer private; rtp a 7 taken; rtp b 7 taken; wait 2; rtp a 7 passed; rtp a 0 stale; holder b;
		wait 1; rtp a 0 refused; rtp a 7 taken`,
	"a new talker is no new source":             `offer private; rtp a 7 taken; rtp a 8 held; rtp b 7 refused; rtp b 8 taken`,
	"a listener's SSRC opens its RTP":           `offer private; rtp a 0 taken; floor a 7 taken; rtp b 8 refused; rtp b 7 taken`,
	"a guess vouches once it shows the SSRC":    `offer private; floor a 7 taken; rtp a 0 taken; rtp a 7 held; rtp a 8 held; floor b 8 taken`,
	"a late first comer opens no other stream":  `offer private; rtp a 0 taken; wait 10; rtcp b 8 taken; rtp b 8 refused; rtcp c 8 taken; rtp b 8 refused`,
	"nor does one with a second SSRC":           `offer private; rtp a 7 taken; rtcp b 8 taken; rtp b 8 refused`,
	"SDP changes from private to public":        `offer private; rtp a 7 taken; offer public; holder a; rtp a 7 held`,
	"SDP changes from public to private":        `offer public; rtp public 7 taken; offer private; holder public`,
	"SDP changes to a carrier's NAT":            `offer private; rtp a 7 taken; offer carrier; holder a; offer clat; holder a`,
	"SDP changes behind a private NAT":          `offer private; rtp inner 7 taken; offer home; holder inner`,
	"a peer moves within a private network":     `offer private; rtp private 7 taken; offer home; holder none`,
	"SDP comes to name the source":              `offer private; rtp a 7 taken; offer a; holder a; rtp a 7 held; rtp b 0 refused`,
	"SDP changes port behind NAT":               `offer private; rtp a 7 taken; offer private2; rtp a 7 held; wait 5; rtp b 8 taken`,
	"a holder that stays ends the offer's turn": `offer private; rtp a 7 taken; offer private2; wait 3; rtp a 7 held; rtp b 8 refused`,
	"a peer without NAT moves by SDP":           `offer public; rtp public 7 taken; offer public2; holder none; rtp public 8 passed; wait 3; rtp public 8 taken`,
	"so does one that was never heard":          `offer public; offer public2; rtp public 7 passed; holder none`,
	"SDP names another host":                    `offer private; rtp a 7 taken; offer elsewhere; holder none`,
	"an offer lets a quiet stream move":         `offer private; rtp a 7 taken; wait 3; offer private; wait 9; rtp b 0 taken; rtp c 0 refused`,
	"but not for long":                          `offer private; rtp a 7 taken; offer private; wait 10; rtp b 0 refused`,
	"a holder returns from a guess for good":    `offer private; rtp a 7 taken; offer private; rtp b 8 taken; wait 3; rtp a 0 taken; wait 3; rtp b 8 refused`,
	"keep-alives outlast a silent holder":       `offer private; rtp a 7 taken; rtp b 0 refused; wait 39; rtp b 0 refused; wait 1; rtp b 0 taken`,
	"and never a live one":                      `offer private; rtp a 7 taken; rtp b 0 refused; wait 39; rtp a 0 held; wait 39; rtp b 0 refused`,
	"strays take nothing from an idle holder":   `offer private; rtp a 7 taken; wait 9000; rtp b 8 refused; wait 9000; rtp c 8 refused`,
	"the SSRC brings an idle holder back":       `offer private; rtp a 7 taken; rtp b 0 refused; wait 40; rtp b 0 taken; wait 3; rtp c 7 taken`,
	"and the neighbour does not return":         `offer private; rtp a 7 taken; rtp b 0 refused; wait 40; rtp b 0 taken; rtp c 7 taken; wait 3; rtp b 0 refused`,
	"without any SSRC, silence is enough":       `offer private; rtp a 0 taken; wait 40; rtp b 0 taken`,
	"a restart is no silence":                   `offer private; rtp a 0 taken; wait 9000; restart; wait 39; rtp b 0 refused`,
	"with an SSRC, silence alone is not enough": `offer private; rtp a 7 taken; wait 60; rtp b 0 refused; holder a`,
	"SDP changes port on another public host":   `offer elsewhere; rtp a 7 taken; offer elsewhere2; holder a`,
	"one packet ends an unchanged offer's turn": `offer private; rtp a 7 taken; offer private; rtp a 7 held; rtp b 8 refused`,
	"even just after a move":                    `offer private; rtp a 7 taken; rtp b 7 taken; offer private; rtp b 7 held; rtp c 8 refused`,
	"a guess that moves leaves late packets":    `offer private; wait 10; rtp a 7 taken; rtp b 7 taken; rtp a 7 passed`,
	"a guess that SDP comes to name vouches":    `offer private; wait 10; rtp a 7 taken; floor b 8 taken; offer a; rtp a 7 held; wait 10; floor c 7 taken`,
	"a released stand-in keeps its SSRC": `offer private; rtp a 7 taken; offer private; rtp b 8 taken; offer elsewhere; wait 3;
rtp b 0 taken; rtp c 8 taken`,
	"another stream's SSRC evicts a stand-in": `offer private; rtp a 7 taken; floor a 7 taken; offer private; rtp b 8 taken; rtp c 7 taken; rtp b 0 stale`,
	"a stand-in that moves is not silent": `offer private; rtp a 7 taken; offer private; rtp b 8 taken; rtp public 0 refused; wait 39;
rtp c 8 taken; wait 1; rtp public 0 refused`,
	"a place is awaited for a while":             `offer private; wait 9; awaits true; wait 1; awaits false`,
	"or until it is heard from":                  `offer private; rtp a 7 taken; awaits false; offer private; awaits false`,
	"a changed place is awaited beside a holder": `offer private; rtp a 7 taken; offer private2; wait 2; awaits true; wait 1; awaits false`,
}

func TestAPacketWithNoSSRCDoesNotMatchSSRCZero(t *testing.T) {
	l := leg{now: 1000}
	l.streams[rtp] = Restore(State{Holder: places["a"], HasSSRC: true}, l.now)
	if l.send(rtp, places["b"], anonymous) != Refused {
		t.Error("it took the stream")
	}
	if l.send(floor, places["b"], anonymous); l.streams[floor].Confidence == Proven {
		t.Error("it proved its source")
	}
}

func TestScripts(t *testing.T) {
	streams := map[string]int{"rtp": rtp, "rtcp": rtcp, "floor": floor}
	verdicts := [...]string{Refused: "refused", Stale: "stale", Passed: "passed", Held: "held", Taken: "taken"}
	for name, script := range scripts {
		t.Run(name, func(t *testing.T) {
			l := leg{now: 1000}
			for i, step := range strings.Split(script, ";") {
				words := strings.Fields(step)
				number := func(at int) (n uint32) {
					if _, err := fmt.Sscan(words[at], &n); err != nil {
						t.Fatal(err)
					}
					return n
				}
				switch words[0] {
				case "offer":
					l.offer(places[words[1]])
				case "wait":
					l.now += Second(number(1))
				case "restart":
					l.restart()
				case "awaits":
					if got := fmt.Sprint(l.streams[rtp].Awaits(l.now)); got != words[1] {
						t.Fatalf("step %d, %v: got %s", i+1, words, got)
					}
				case "holder":
					if got := l.streams[rtp].Holder; got != places[words[1]] {
						t.Fatalf("step %d, %v: the holder is %v", i+1, words, got)
					}
				default:
					if got := verdicts[l.send(streams[words[0]], places[words[1]], number(2))]; got != words[3] {
						t.Fatalf("step %d, %v: got %s", i+1, words, got)
					}
				}
			}
		})
	}
}
