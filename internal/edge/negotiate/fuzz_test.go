package negotiate

import (
	"slices"
	"testing"

	"github.com/pocedge/pocedge/sip"
)

// FuzzCall reads the format parameters of a session's and a server's offers, and joins the two.
func FuzzCall(f *testing.F) {
	const head = "v=0\nc=IN IP4 192.0.2.1\nm=audio 4000 RTP/AVP 97 101\na=rtpmap:97 AMR/8000\na=rtpmap:101 telephone-event/8000\n"
	const rest = "a=label:1\nm=video 4004 RTP/AVP 31\na=label:2\nm=application 4002 udp TBCP\na=fmtp:TBCP queuing=1;tb_priority=2;poc_lock=1\na=floorid:0 mstrm:1 2\n"
	f.Add([]byte(head+"a=fmtp:97 octet-align=1;mode-set=0,2\n"+rest), []byte(head+"a=fmtp:97 mode-set=2,7\n"+rest))
	f.Add([]byte(head+rest), []byte(head+"a=fmtp:97 mode-set=0,1,2;mode-change-period=2\na=maxptime:40\n"+rest))
	f.Fuzz(func(t *testing.T, handsetSDP, serverSDP []byte) {
		handset, _ := sip.ParseDescription(handsetSDP)
		server, _ := sip.ParseDescription(serverSDP)
		if handset == nil || server == nil {
			return
		}
		_, _ = Preferences(handset.Media)
		if offer, err := Offer(Terms(handset.Media, nil), server.Media); err == nil {
			_, _ = Align(offer, server.Media)
		}
		session, err := SessionAnswer(handset.Media)
		if err != nil {
			return
		}
		answer, err := AnswerFromSession(server.Media, SessionTerms(handset.Media, session))
		if err != nil {
			return
		}
		if len(session) != len(handset.Media) || len(answer) != len(server.Media) {
			t.Fatalf("offers of %d and %d lines got answers of %d and %d", len(handset.Media), len(server.Media), len(session), len(answer))
		}
		checkModes(t, Agreement{handset.Media, session}, Agreement{server.Media, answer})
		for _, pair := range Pairs(Agreement{handset.Media, session}, Agreement{server.Media, answer}) {
			if a, c := handset.Media[pair.Access], server.Media[pair.Core]; !a.Enabled() || !c.Enabled() || a.Type != c.Type {
				t.Errorf("%+v is joined to %+v", a, c)
			}
		}
	})
}

// checkModes wants each offered mode set answered as it is, and a steered session to keep its AMR as it was too.
func checkModes(t *testing.T, session, core Agreement) {
	for i, m := range core.Ours {
		for _, c := range m.Codecs {
			offered, _ := byType(core.Theirs[i].Codecs, c.PayloadType)
			if isAMR(offered) && offered.Params().Get(modeSetParam) != "" && modes(c) != modes(offered) {
				t.Errorf("%+v is answered with %+v", offered, c)
			}
		}
	}
	steered := Steer(session, core)
	if steered == nil {
		return
	}
	for i, m := range KeepOriginals(steered, session) {
		for _, c := range session.Ours[i].Codecs {
			if isAMR(c) && !slices.ContainsFunc(m.Codecs, func(o sip.Codec) bool { return identical(c, o) && modes(o).covers(modes(c)) }) {
				t.Errorf("%+v is lost from %+v", c, m.Codecs)
			}
		}
	}
}
