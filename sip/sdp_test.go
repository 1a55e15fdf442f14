package sip

import (
	"net/netip"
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
