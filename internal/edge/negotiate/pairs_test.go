package negotiate

import (
	"fmt"
	"strings"
	"testing"

	"github.com/pocedge/pocedge/proxy"
)

func mapping(d proxy.Direction) (text string) {
	if d.Paused {
		text = " paused"
	}
	for _, p := range d.Payloads {
		text += fmt.Sprintf(" %d>%d", p.In, p.Out) + map[proxy.Repack]string{
			proxy.AMRToOctetAligned: ":align", proxy.AMRToBandwidthEfficient: ":pack",
			proxy.AMRWBToOctetAligned: ":align-wb", proxy.AMRWBToBandwidthEfficient: ":pack-wb",
		}[p.Repack]
		if m := p.Modes; m != (proxy.Modes{}) {
			text += fmt.Sprintf(":%x/%x/%t", m.Receiver, m.Sender, m.Ask)
		}
	}
	return text
}

func TestHowTheRelayJoinsTwoLegs(t *testing.T) {
	// The lines, the clock rate, and the payload types up and down. Modes are the receiver's, the sender's, and whether to ask.
	rows{
		{"floor | video 34 | audio 8 0", "audio 0 | floor", "0=1 0 up down | 2=0 8000 up 0>0 down 0>0"},
		{"video 34 | audio 8 | audio 0", "video 34 | audio 8 | audio 0", "0=0 video ungated 90000 up 34>34 down 34>34 | 1=1 8000 up 8>8 down 8>8 | 2=2 ungated 8000 up 0>0 down 0>0"},
		{"audio 8 | audio 0 / -audio 8 | audio 0", "audio 0", "1=0 8000 up 0>0 down 0>0"},
		{"audio 8 a=sendonly", "audio 8", "0=0 8000 up 8>8 down paused 8>8"},
		{"audio 8 a=recvonly", "audio 8", "0=0 8000 up paused 8>8 down 8>8"},
		{"audio 96:wb 97:amr", "audio 98:amr:octet-align=1 99:wb:octet-align=1", "0=0 16000 up 96>99:align-wb 97>98:align down 98>97:pack 99>96:pack-wb"},
		{"audio 96:opus / audio 97:opus", "audio 98:opus", "0=0 48000 up 96>98 97>98 down 98>96"},
		{"audio 96:opus 97:dtmf / audio 97:opus 96:dtmf", "audio 98:opus 99:dtmf", "0=0 48000 up 97>98 96>99 down 98>96 99>97"},
		{"audio 96:amr:octet-align=1 / audio 96:amr", "audio 96:amr", "0=0 8000 up 96>96:pack down 96>96:align"},
		{"audio 96:amr", "audio 96:amr:mode-set=0,1", "0=0 8000 up 96>96:3/ff/false down 96>96:ff/3/true"},
		{"audio 96:amr:mode-set=0 / audio 96:amr:mode-set=0 97:amr", "audio 96:amr:mode-set=0 8", "0=0 8000 up 96>96:1/1/false 97>96:1/1/false down 96>96:1/1/false"},
		{"audio 96:amr:mode-set=0", "audio 96:amr:mode-set=0 97:wb", "0=0 8000 up 96>96:1/1/false down 96>96:1/1/false"},
		{"audio 8 / audio 8 96:amr:mode-set=0", "audio 96:amr:mode-set=0", "0=0 8000 up 96>96:1/1/false down"},
	}.check(t, func(access, core string) any {
		var pairs []string
		for _, p := range Pairs(agreed(t, access), agreed(t, core)) {
			marks := map[bool]string{true: " video"}[p.Video] + map[bool]string{true: " ungated"}[p.Ungated]
			pairs = append(pairs, fmt.Sprintf("%d=%d%s %d up%s down%s", p.Access, p.Core, marks, p.ClockRate, mapping(p.ToCore), mapping(p.ToAccess)))
		}
		return strings.Join(pairs, " | ")
	})
}

func TestWhereTheRelaySendsEachLine(t *testing.T) {
	kinds := map[proxy.Kind]string{proxy.Off: "off", proxy.RTP: "rtp", proxy.SecureRTP: "srtp", proxy.Floor: "floor", proxy.Datagram: "datagram"}
	// The kind, the peer's ports for it and for RTCP, and whether they are multiplexed.
	rows{
		{"audio 8 a=rtcp-mux a=rtcp:5000 | floor", "audio 8 a=rtcp-mux | floor", "[rtp 4000 0 true floor 4002 0 false]"},
		{"audio 8 a=rtcp-mux a=rtcp:5000 | srtp 8", "audio 8 | srtp 8 a=rtcp-mux", "[rtp 4000 5000 false srtp 4002 0 false]"},
		{"audio 96 | video 34 | mcptt", "audio 8 | -video 34 | mcptt | floor", "[rtp 0 0 false off 0 0 false datagram 4004 0 false floor 0 0 false]"},
	}.check(t, func(theirs, ours string) any {
		var all []any
		for _, l := range Lines(media(t, theirs), media(t, ours)) {
			all = append(all, kinds[l.Kind], l.Peer.Port(), l.RTCP.Port(), l.Mux)
		}
		return all
	})
}

func TestWhichFloorIsForSpeech(t *testing.T) {
	// The speech floor, whether there is speech, whether a line is opaque, and the floors that control speech.
	rows{
		{"audio 8 | floor | floor", "", "1 true false [1]"},
		{"audio 8 a=label:1 | floor", "", "1 true false [1]"},
		{"audio 8 | mcptt", "", "-1 true true []"},
		{"audio 8 | floor / -audio 8 | floor", "", "1 false false []"},
		{"audio 96 | floor / audio 8 | floor", "", "1 false false []"},
		{"video 34 a=label:2 | floor a=floorid:0_mstrm:2 | floor", "", "2 false false []"},
		{"floor a=floorid:0_mstrm:2 | floor a=floorid:1_mstrm:1 | audio 8 a=label:1 | audio 8 a=label:2", "", "1 true false [1]"},
		{"srtp 8 a=label:1 | floor | floor a=floorid:0_mstrm:1 | floor a=floorid:1_mstrm:1", "", "2 true true [2 3]"},
		{"floor a=floorid:0_mstrm:1 | audio 8 a=label:1 | floor", "", "0 true false [0]"},
		{"audio 8 a=label:1 | audio 8 a=label:2 | floor a=floorid:0_mstrm:2", "", "2 true false []"},
		{"audio 8 | floor a=floorid:0_mstrm:9", "", "1 true false [1]"},
	}.check(t, func(lines, _ string) any {
		a, floors := agreed(t, lines), []int{}
		for i := range len(a.Theirs) + 1 {
			if a.ControlsSpeech(i) {
				floors = append(floors, i)
			}
		}
		return fmt.Sprint(SpeechFloor(a.Theirs), a.HasSpeech(), HasOpaque(a.Theirs), floors)
	})
}

func TestSpeechIsCarriedOnlyInARealCodecOfTheFirstAudio(t *testing.T) {
	rows{
		{"audio 8 0", "audio 0", "true"},
		{"audio 8 101:dtmf | video 34", "audio 0 101:dtmf | video 34", "false"},
		{"audio 8 / audio 8 0", "audio 0", "false"},
	}.check(t, func(access, core string) any { return CarriesSpeech(agreed(t, access), agreed(t, core)) })
}
