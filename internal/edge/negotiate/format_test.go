package negotiate

import (
	"strings"
	"testing"

	"github.com/pocedge/pocedge/proxy"
	"github.com/pocedge/pocedge/sip"
)

// described returns the lines of a peer with one codec, such as "AMR/8000 mode-set=0", and a floor.
func described(t *testing.T, codec string, attributes ...string) []sip.Media {
	t.Helper()
	encoding, parameters, _ := strings.Cut(codec, " ")
	d, err := sip.ParseDescription([]byte("v=0\nc=IN IP4 192.0.2.1\nm=audio 4000 RTP/AVP 96\na=rtpmap:96 " + encoding +
		"\na=fmtp:96 " + parameters + "\n" + strings.Join(append(attributes, "m=application 4002 udp TBCP\n"), "\n")))
	if err != nil {
		t.Fatal(err)
	}
	return d.Media
}

func sessionOf(t *testing.T, offer []sip.Media) Agreement {
	t.Helper()
	answer, err := SessionAnswer(offer)
	if err != nil {
		t.Fatal(err)
	}
	return Agreement{offer, answer}
}

func TestParametersThatChangeTheBitsMustAgree(t *testing.T) {
	for _, c := range []struct {
		offered, other string
		agree          bool
	}{
		{"G7221/16000 bitrate=24000", "G7221/16000 bitrate=32000", false},
		{"G7221/16000 bitrate=24000", "G7221/16000 bitrate=24000", true},
		{"H264/90000 profile-level-id=64001f", "H264/90000 profile-level-id=42e01f", false},
		{"H264/90000 profile-level-id=42E01F", "H264/90000", true},
		{"AMR/8000 interleaving=4", "AMR/8000 interleaving=30", false},
		{"AMR/8000 crc=1", "AMR/8000 octet-align=1", false},
		{"AMR/8000/2", "AMR/8000", false},
		{"AMR/8000 mode-set=0,1", "AMR/8000 mode-set=7", false},
		{"AMR/8000 mode-set=8", "AMR/8000", false},
		{"AMR-WB/16000 mode-set=8", "AMR-WB/16000", true},
	} {
		if _, err := Answer(described(t, c.offered), Terms(described(t, c.other), nil)); (err == nil) != c.agree {
			t.Errorf("%s and %s: %v", c.offered, c.other, err)
		}
	}
}

func TestASessionSettlesOnWhatEveryServerTakes(t *testing.T) {
	for codec, want := range map[string]string{"iLBC/8000 mode=20": "mode=30", "G729/8000": "annexb=no", "G723/8000 annexa=yes": "annexa=no"} {
		session := sessionOf(t, described(t, codec))
		for to, lines := range map[string][]sip.Media{"handset": session.Ours, "server": SessionTerms(session.Theirs, session.Ours)} {
			if got := lines[0].Codecs[0].Parameters; got != want {
				t.Errorf("%s: the %s is told %q, want %q", codec, to, got, want)
			}
		}
	}
}

func TestAFallbackThatEitherEndNamesIsInTheAnswer(t *testing.T) {
	for _, c := range []struct{ offered, other, want string }{
		{"iLBC/8000", "iLBC/8000 mode=20", "mode=30"},
		{"iLBC/8000 mode=20", "iLBC/8000 mode=20", "mode=20"},
		{"G729/8000 annexb=no", "G729/8000 annexb=yes", "annexb=no"},
		{"G723/8000 annexa=yes", "G723/8000 annexa=no", "annexa=no"},
	} {
		answer, err := Answer(described(t, c.offered), Terms(described(t, c.other), nil))
		if err != nil {
			t.Fatal(err)
		}
		if got := answer[0].Codecs[0].Parameters; got != c.want {
			t.Errorf("%s and %s: answered %q, want %q", c.offered, c.other, got, c.want)
		}
	}
}

func TestASessionIsToldTheServersLimits(t *testing.T) {
	for _, c := range []struct{ handset, server, maxptime, want string }{
		{"opus/48000/2 useinbandfec=1", "opus/48000/2 maxaveragebitrate=16000", "400", "useinbandfec=1;maxaveragebitrate=16000 ptime:160"},
		{"opus/48000/2 maxplaybackrate=8000", "opus/48000/2 maxplaybackrate=16000", "400", ""},
		{"H264/90000 profile-level-id=42e01f", "H264/90000 profile-level-id=42e00c", "400", "profile-level-id=42e00c ptime:160"},
		{"H264/90000 profile-level-id=42e00c", "H264/90000 profile-level-id=42e01f", "400", ""},
		{"AMR-WB/16000 mode-set=0,1,2,8", "AMR-WB/16000 mode-set=1,2,3;octet-align=1", "400", "mode-set=1,2 ptime:160"},
		{"AMR/8000 mode-set=2,0", "AMR/8000 mode-set=0,2;max-red=0", "160", ""},
		{"AMR/8000 max-red=0", "AMR/8000", "80", "max-red=0 ptime:80 maxptime:80"},
	} {
		session, offer := sessionOf(t, described(t, c.handset, "a=ptime:160")), described(t, c.server, "a=maxptime:"+c.maxptime)
		answer, err := AnswerFromSession(offer, SessionTerms(session.Theirs, session.Ours))
		if err != nil {
			t.Fatal(err)
		}
		var got string
		if lines := Steer(session, Agreement{offer, answer}); lines != nil {
			got = lines[0].Codecs[0].Parameters + " " + strings.Join(lines[0].Attributes, " ")
		}
		if got != c.want {
			t.Errorf("%s to %s: told %q, want %q", c.handset, c.server, got, c.want)
		}
	}
}

func TestARefreshDoesNotNarrowASessionForGood(t *testing.T) {
	session, narrow := sessionOf(t, described(t, "AMR/8000")), described(t, "AMR/8000 mode-set=0,2")
	session = Agreement{narrow, Steer(session, Agreement{narrow, narrow})}
	refreshed := KeepOriginals(sessionOf(t, narrow).Ours, session)
	if codecs := SessionTerms(narrow, refreshed)[0].Codecs; len(codecs) != 1 || codecs[0].Parameters != "" {
		t.Errorf("the next call is offered %+v", codecs)
	}
}

func TestRedundancyIsNotAgreedForAMRWhoseModesItWouldHide(t *testing.T) {
	for codec, agreed := range map[string]int{"AMR/8000": 1, "opus/48000/2": 2} {
		offer := described(t, codec)
		offer[0].Codecs = append(offer[0].Codecs, sip.Codec{PayloadType: 100, Name: "red", Rate: 8000, Parameters: "96/96"})
		if got := sessionOf(t, offer).Ours[0].Codecs; len(got) != agreed {
			t.Errorf("%s with RED is answered with %v", codec, got)
		}
	}
}

func TestTheRelayIsToldHowToReadAMR(t *testing.T) {
	for codec, want := range map[string]proxy.Modes{
		"AMR/8000 mode-set=1":                   {Receiver: 2, Sender: 2},
		"AMR-WB/16000 mode-set=1;octet-align=1": {Receiver: 2, Sender: 2, Wideband: true, OctetAligned: true},
		"AMR/8000 mode-set=1;interleaving=4":    {Receiver: 2, Sender: 2, OctetAligned: true, Interleaved: true},
	} {
		leg := sessionOf(t, described(t, codec))
		if got := Pairs(leg, leg)[0].ToCore.Payloads[0].Modes; got != want {
			t.Errorf("%s: got %+v, want %+v", codec, got, want)
		}
	}
}
