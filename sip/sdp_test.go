package sip

import (
	"net/netip"
	"reflect"
	"strings"
	"testing"

	"github.com/google/go-cmp/cmp"
)

const cleanSDP = "v=0\r\no=- 7 8 IN IP4 192.0.2.1\r\ns=-\r\nc=IN IP4 192.0.2.1\r\nt=0 0\r\n" +
	"m=audio 4000 RTP/AVP 97 8\r\nb=AS:30\r\na=rtpmap:97 AMR/8000\r\na=fmtp:97 octet-align=1\r\na=rtpmap:8 PCMA/8000\r\n" +
	"a=rtcp:4005 IN IP4 192.0.2.1\r\na=label:1\r\na=ptime:20\r\na=sendonly\r\n" +
	"m=application 4002 udp TBCP\r\na=fmtp:TBCP queuing=1;tb_priority=2\r\na=floorid:0 mstrm:1\r\n"

func TestUntidySDPReadsLikeCleanSDP(t *testing.T) {
	want := []Media{{
		Type: Audio, Protocol: ProtocolRTP, Addr: netip.MustParseAddrPort("192.0.2.1:4000"), RTCP: netip.MustParseAddrPort("192.0.2.1:4005"),
		Codecs:    []Codec{{PayloadType: 97, Name: "AMR", Rate: 8000, Parameters: "octet-align=1"}, {PayloadType: 8, Name: "PCMA", Rate: 8000}},
		Direction: SendOnly, Label: "1", Bandwidth: []string{"AS:30"}, Attributes: []string{"ptime:20"},
	}, {
		Type: Application, Protocol: ProtocolUDP, Format: FormatTBCP, Addr: netip.MustParseAddrPort("192.0.2.1:4002"),
		Parameters: ";queuing=1;tb_priority=2", FloorID: "0", Controls: []string{"1"},
	}}
	for name, edits := range map[string][]string{
		"clean":             {},
		"LF":                {"\r\n", "\n"},
		"CR":                {"\r\n", "\r"},
		"a line of blanks":  {"s=-", " \r\ns=-"},
		"no final line end": {"mstrm:1\r\n", "mstrm:1"},
		"blanks":            {"\r\n", " \t\r\n\r\n", "4000 RTP", "4000   RTP", ";tb_", "; tb_", "a=rtpmap:", "a=rtpmap: "},
		"lines missing":     {"v=0\r\n", "", "s=-\r\n", "", "t=0 0\r\n", "", "o=- 7 8 IN IP4 192.0.2.1\r\n", "", "a=rtpmap:8 PCMA/8000\r\n", ""},
		"c= last":           {"c=IN IP4 192.0.2.1\r\n", "", "mstrm:1\r\n", "mstrm:1\r\nc=IN IP4 192.0.2.1\r\nt=0 0\r\n"},
		"fmtp first":        {"a=rtpmap:97 AMR/8000\r\na=fmtp:97 octet-align=1", "a=fmtp:97 octet-align=1\r\na=rtpmap:97 AMR/8000/1"},
		"letter case":       {"m=audio", "M=AUDIO", "RTP/AVP", "rtp/avp", "AMR", "amr", "udp TBCP", "UDP tbcp", "a=sendonly", "a=SendOnly", "IN IP4", "in ip4"},
		"unknown lines":     {"b=AS:30", "b=X-odd:1\r\nb=AS:30\r\nk=prompt\r\nx=1", "t=0 0", "a=tool:x\r\nt=0 0"},
		"unusable formats":  {"97 8", "97 255 x 98 8 8"},
		"other spellings":   {"mstrm:", "m-stream:", "a=rtcp:4005 IN IP4 192.0.2.1", "a=rtcp:4005", "4000", "4000/1", "v=0", "\ufeffv=0"},
	} {
		d, err := ParseDescription([]byte(strings.NewReplacer(edits...).Replace(cleanSDP)))
		if err != nil {
			t.Errorf("%s: %v", name, err)
		} else if diff := cmp.Diff(want, d.Media); diff != "" {
			t.Errorf("%s (-want +got):\n%s", name, diff)
		}
	}
	if got := string((&Description{ID: 7, Version: 8, Media: want}).Marshal()); got != cleanSDP {
		t.Errorf("written as:\n%s", got)
	}
}

func TestLinesThatAreNotUsedAreNotJudgedAndAreRefusedWhole(t *testing.T) {
	unused := "m=video 0 RTP/AVP 255\r\nm=image 0 udptl t38\r\nm=application 0 UDP/BFCP *\r\n"
	d, err := ParseDescription([]byte(cleanSDP + strings.Replace(unused, "image 0", "image 6000", 1) + "c=IN IP4 nowhere\r\na=rtcp:x\r\n"))
	if err != nil {
		t.Fatal(err)
	}
	d.Media[3] = d.Media[3].Refused()
	if got := string(d.Marshal()); got != cleanSDP+unused {
		t.Errorf("written as:\n%s", got)
	}
}

func TestBadSDPNamesItsCause(t *testing.T) {
	for cause, text := range map[string]string{
		"400 Bad Request: bad SDP: no m= line":                 "v=0\r\n",
		"400 Bad Request: bad SDP: line 1 is not":              "hello",
		"400 Bad Request: bad SDP: \"70000\" is not a port":    strings.Replace(cleanSDP, "4000", "70000", 1),
		"400 Bad Request: bad SDP: each m= line needs a c=":    strings.Replace(cleanSDP, "c=IN", "i=IN", 1),
		"488 Not Acceptable Here: the SDP has more than 16":    strings.Repeat(cleanSDP, 9),
		"488 Not Acceptable Here: c= must hold an IP":          strings.Replace(cleanSDP, "c=IN IP4 192.0.2.1", "c=IN IP4 host.example", 1),
		"488 Not Acceptable Here: c= says IP4 but holds an IP": strings.Replace(cleanSDP, "c=IN IP4 192.0.2.1", "c=IN IP4 2001:db8::1", 1),
	} {
		if _, err := ParseDescription([]byte(text)); err == nil || !strings.HasPrefix(err.Error(), cause) {
			t.Errorf("want %q, got %v", cause, err)
		}
	}
}

func FuzzParseDescription(f *testing.F) {
	f.Add([]byte(cleanSDP))
	f.Fuzz(func(t *testing.T, data []byte) {
		d, err := ParseDescription(data)
		if err != nil {
			return
		}
		if again, err := ParseDescription(d.Marshal()); err != nil || len(again.Media) != len(d.Media) {
			t.Errorf("our own output does not read back (%v):\n%s", err, d.Marshal())
		}
	})
}

const sessionLines = "v=0\r\no=- 0 0 IN IP4 192.0.2.1\r\ns=-\r\nc=IN IP4 192.0.2.1\r\nt=0 0\r\n"

// Lines end in "|". The session's own lines come first, and are not repeated in what is wanted.
func TestSDPIsWrittenAsItWasMeant(t *testing.T) {
	const pcmu = "m=audio 1 RTP/AVP 0|a=rtpmap:0 PCMU/8000|"
	for text, want := range map[string]string{
		"a=inactive|a=ptime:20|m=audio 1 RTP/AVP 0|a=ptime:40": pcmu + "a=ptime:40|a=inactive|",
		"a=inactive|m=audio 1 RTP/AVP 0|a=sendrecv":            pcmu + "a=sendrecv|",
		"a=maxptime:60|m=audio 1 RTP/AVP 0|a=ptime:40":         pcmu + "a=maxptime:60|a=ptime:40|a=sendrecv|",
		pcmu + "a=RTCP-mux|a=Flag|a=|b=as: 5|b=AS:x":           "m=audio 1 RTP/AVP 0|b=AS:5|a=rtpmap:0 PCMU/8000|a=rtcp-mux|a=flag|a=sendrecv|",
		pcmu + "a=rtcp:0":                                       pcmu + "a=sendrecv|",
		pcmu + "a=rtcp:9 IN IP4 0.0.0.0":                        pcmu + "a=rtcp:9 IN IP4 192.0.2.1|a=sendrecv|",
		pcmu + "a=rtcp:9 IN IP6 2001:db8::1":                    pcmu + "a=rtcp:9 IN IP6 2001:db8::1|a=sendrecv|",
		"m=audio 1 udp/tls/rtp/savp 10":                         "m=audio 1 UDP/TLS/RTP/SAVP 10|a=rtpmap:10 L16/44100/2|a=sendrecv|",
		"m=audio 1 RTP/AVP 96 97|a=rtpmap:96 X|a=rtpmap:97 (/1": "m=audio 1 RTP/AVP 96 97|a=sendrecv|",
		"m=audio 1 RTP/AVP x|a=rtpmap:x X/1":                    "m=audio 1 RTP/AVP x|a=sendrecv|",
		"m=application 1 udp TBCP|a=floorid:1|a=recvonly":       "m=application 1 udp TBCP|a=floorid:1|a=recvonly|",
		"m=x 0 udp|m=x 1 udp y|m=x 2 udp y|c=IN IP6 ::1":        "m=x 0 udp 0|m=x 1 udp y|m=x 2 udp y|c=IN IP6 ::1|",
		"m=x 1 udp y|m=x 2 udp y|c=IN IP6 held.invalid":         "m=x 1 udp y|m=x 2 udp y|c=IN IP4 0.0.0.0|",
		"m=x 1 udp y|m=x 2 udp y|c=IN IP6 0.0.0.0":              "m=x 1 udp y|m=x 2 udp y|c=IN IP4 0.0.0.0|",
		"m=x 1 tcp y|c=nowhere|m=x 2 udp y":                     "m=x 1 tcp y|m=x 2 udp y|",
		strings.Repeat("m=x 1 udp y|", maxMediaLines):           strings.Repeat("m=x 1 udp y|", maxMediaLines),
	} {
		d, err := ParseDescription([]byte(sessionLines + strings.ReplaceAll(text, "|", "\n")))
		if refused(t, text, err, ""); err == nil {
			equal(t, text, strings.ReplaceAll(strings.TrimPrefix(string(d.Marshal()), sessionLines), "\r\n", "|"), want)
		}
	}
}

func TestBadMediaLinesAreRefused(t *testing.T) {
	for text, want := range map[string]string{
		"m=audio 1":                             "400 Bad Request: bad SDP: an m= line needs",
		"m=x 1 udp y|xy=1":                      "400 Bad Request: bad SDP: line 7",
		"m=x 1 udp y|a":                         "400 Bad Request: bad SDP: line 7",
		"m=x 1 udp y|a=rtcp:x":                  "400 Bad Request: bad SDP: a=rtcp needs a port",
		"m=x 1 udp y|a=rtcp:9 IN":               "400 Bad Request: bad SDP: each m= line",
		"m=x 1 udp y|c=IN IP6 fe80::1%eth0":     "488 Not Acceptable Here: c= must hold",
		"m=x 1 udp y|c=IN IP4 held.invalid:1":   "488 Not Acceptable Here: c= must hold",
		"m=x 1 udp y|c=IN IP4 h!ld.invalid":     "488 Not Acceptable Here: c= must hold",
		"m=x 1 RTP/AVP 0|c=IN IP4 192.0.2.1000": "488 Not Acceptable Here: c= must hold",
		strings.Repeat("m=x 1 udp y|", 17):      "488 Not Acceptable Here: the SDP has more",
	} {
		_, err := ParseDescription([]byte(sessionLines + strings.ReplaceAll(text, "|", "\n")))
		refused(t, text, err, want)
	}
}

func TestAnOriginThatCannotBeReadCountsAsZero(t *testing.T) {
	for origin, want := range map[string][2]uint64{"- 7 8": {7, 8}, "- x 8": {}, "- 7 x": {}, "- 7": {}} {
		d, err := ParseDescription([]byte("o=" + origin + "\nm=x 0 udp"))
		if refused(t, origin, err, ""); err == nil {
			equal(t, origin, [2]uint64{d.ID, d.Version}, want)
		}
	}
}

func TestAHostNameInSDPStandsForTheAuthor(t *testing.T) {
	const contact, named = "m: <sip:a@192.0.2.8>", "c: application/sdp\n\nc=IN IP4 phone.example\nm=audio 1 RTP/AVP 0"
	response := func(headers string) Message {
		_, res, _ := Parse([]byte("SIP/2.0 200 OK\nv: SIP/2.0/UDP h\nf: sip:a@h\nt: sip:b@h\ni: 1\nCSeq: 1 INVITE\n" + headers))
		res.Flow.Remote = handset
		return res.Message
	}
	for i, c := range []struct {
		message Message
		want    string
	}{
		{arrived(t, "10.0.0.2", contact, named).Message, "192.0.2.7:1"},
		{arrived(t, "proxy,10.0.0.2;received=192.0.2.9", contact, named).Message, "192.0.2.9:1"},
		{arrived(t, "h", strings.Replace(named, "phone.example", "192.0.2.3", 1)).Message, "192.0.2.3:1"},
		{response(contact + "\n" + named), "192.0.2.8:1"},
		{response(named), "192.0.2.7:1"},
	} {
		d, err := c.message.Description()
		if refused(t, i, err, ""); err == nil {
			equal(t, i, d.Media[0].Addr.String(), c.want)
		}
	}
}

func TestLinesThatDifferInAnyFieldAreNotEqual(t *testing.T) {
	d, _ := ParseDescription([]byte(cleanSDP))
	full := d.Media[0]
	full.Mux, full.Format, full.Parameters, full.FloorID, full.Controls = true, "x", ";x", "0", []string{"1"}
	equal(t, "itself", full.Equal(full), true) //nolint:gocritic // on purpose
	for field := range reflect.TypeFor[Media]().Fields() {
		other := full
		reflect.ValueOf(&other).Elem().FieldByIndex(field.Index).SetZero()
		equal(t, field.Name, full.Equal(other), false)
	}
}

func TestWhatALineCarries(t *testing.T) {
	for line, want := range map[string][2]bool{ // secure, floor
		"audio 0 RTP/AVP 0": {}, "audio 0 RTP/SAVPF 0": {true, false}, "audio 0 TCP/RTP/SAVP 0": {},
		"application 0 udp TBCP": {false, true}, "audio 0 udp TBCP": {}, "application 0 tcp TBCP": {}, "application 0 udp MCPTT": {},
	} {
		d, _ := ParseDescription([]byte("m=" + line))
		equal(t, line, [2]bool{d.Media[0].IsSecure(), d.Media[0].IsFloor()}, want)
	}
	equal(t, "RTCP by default", Media{Addr: handset}.RTCPAddr().String(), "192.0.2.7:5071")
	equal(t, "RTCP by attribute", Media{RTCP: handset}.RTCPAddr().String(), "192.0.2.7:5070")
	for d, want := range map[Direction][2]bool{SendRecv: {true, true}, SendOnly: {true, false}, RecvOnly: {false, true}, Inactive: {}} {
		equal(t, d, [2]bool{d.Sends(), d.Receives()}, want)
		equal(t, d, [2]bool{d.Reverse().Receives(), d.Reverse().Sends()}, want)
	}
}

func TestAnEncodingIsItsNameRateAndChannels(t *testing.T) {
	for other, want := range map[Codec]bool{
		{Name: "amr", Rate: 8000, Channels: 1, PayloadType: 99}: true,
		{Name: "PCMA", Rate: 8000}:                              false,
		{Name: "AMR", Rate: 16000}:                              false,
		{Name: "AMR", Rate: 8000, Channels: 2}:                  false,
	} {
		equal(t, other, Codec{Name: "AMR", Rate: 8000}.SameEncoding(other), want)
	}
}
