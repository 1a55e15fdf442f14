package negotiate

import (
	"fmt"
	"testing"

	"github.com/pocedge/pocedge/sip"
)

const nothingInCommon = "no audio or video line with a codec in common"

func TestTermsLoseWhatConcernsOneLeg(t *testing.T) {
	rows{
		{"audio 8 a=rtcp-mux a=rtcp:5000 a=ptime:20 a=ssrc:1 a=rtcp-fb:*+nack a=rtcp-fb:8+nack a=mid:1", "", "audio 8 a=ptime:20 a=rtcp-fb:*+nack"},
		{"srtp 8 96:amr 97:red a=rtcp-mux a=crypto:1 a=candidate:1 a=ice-lite", "", "srtp 8 96:amr 97:red a=rtcp-mux a=crypto:1"},
		{"mcptt a=mid:1 a=candidate:1", "", "mcptt a=mid:1"},
		{"audio 8 c=hold | audio 8 c=hold a=recvonly", "", "audio 8 a=sendonly | audio 8 a=inactive"},
		{"floor a=fmtp:TBCP_poc_lock=1;queuing=1;poc_sess_priority=1", "", "floor a=fmtp:TBCP_queuing=1"},
		{"text 96:red | bfcp | audio 96 | -audio 8", "", "-text | -bfcp | -audio | -audio"},
		{"audio 8 | video 34 | floor", "audio 8 | -video 34", "audio 8 | -video | floor"},
	}.check(t, func(theirs, ours string) any { return written(Terms(media(t, theirs), media(t, ours))) })
	if m := Terms(media(t, "audio 8"), nil)[0]; m.Addr != StandIn {
		t.Errorf("the terms name %s", m.Addr)
	}
	rows{
		{"audio 8 97:red 96:amr | srtp 8 0 | video 34", "audio 96:amr:mode-set=1 | srtp 8 | -video 34", "audio 96:amr:mode-set=1 | srtp 8 0 | -video"},
		{"audio 8 0 | audio 8 0", "audio 0", "audio 0 | audio 8 0"},
	}.check(t, func(theirs, ours string) any { return written(Settled(Agreement{media(t, theirs), media(t, ours)})) })
}

func TestAnOfferKeepsThePlacesAndNumbersThatItsLegHasUsed(t *testing.T) {
	const mux = " a=rtcp-mux"
	var full string // every dynamic number but the last
	for number := 96; number < 127; number++ {
		full += fmt.Sprint(" ", number, ":opus")
	}
	rows{
		{"audio 8 | -video 34 | floor | srtp 96:amr", "", "audio 8" + mux + " | -video | floor | srtp 96:amr"},
		{"audio 96:amr 97:wb:octet-align=1", "", "audio 96:amr 97:wb:octet-align=1 98:amr:octet-align=1 99:wb" + mux},
		{"audio 96:amr 97:amr:octet-align=1", "", "audio 96:amr 97:amr:octet-align=1" + mux},
		{"audio 96:amr:crc=1;octet-align=1 97:opus", "", "audio 96:amr:crc=1;octet-align=1 97:opus" + mux},
		{"audio 100:amr:crc=1 101:wb:robust-sorting=1 102:amr:interleaving 103:amr", "", "audio 100:amr:crc=1 101:wb:robust-sorting=1 102:amr:interleaving 103:amr 96:amr:octet-align=1" + mux},
		{"audio 96:opus 97:dtmf", "audio 100:opus 97:amr", "audio 100:opus 98:dtmf" + mux},
		{"audio 96:amr", "audio 100:amr:octet-align=1", "audio 96:amr 100:amr:octet-align=1" + mux},
		{"audio 96:dtmf 97:amr 8", "audio" + full, "audio 127:dtmf 8" + mux},
		{"floor | audio 8", "audio 8 | video 34 | floor", "audio 8" + mux + " | -video | floor"},
		{"audio 8 | video 34", "audio 8 | -text 96:red", "audio 8" + mux + " | video 34" + mux},
		{"audio 8 | video 34", "audio 8 | floor", "audio 8" + mux + " | -floor | video 34" + mux},
		{"audio 8 | -video 34", "audio 8 | floor", "audio 8" + mux + " | -floor"},
		{"floor", "audio 8", nothingInCommon},
	}.check(t, func(terms, before string) any { return outcome(Offer(Terms(media(t, terms), nil), media(t, before))) })
}

func TestAnAnswerHasTheOfferersNumbersAndTheOtherLegsChoice(t *testing.T) {
	rows{
		{"avpf 0 8 100:dtmf a=rtcp-mux a=label:1", "audio 18 8 101:dtmf 0 a=label:x", "avpf 8 100:dtmf 0 a=rtcp-mux a=label:1"},
		{"audio 8 a=sendonly", "audio 8", "audio 8 a=recvonly"},
		{"audio 8 c=hold", "audio 8 a=sendonly", "audio 8 a=inactive"},
		{"audio 8 101:dtmf 13", "audio 0 101:dtmf 13", nothingInCommon},
		{"audio 8 | video 34 | floor", "video 31 | audio 8", "audio 8 | -video | -floor"},
		{"srtp 8 | mcptt | other", "srtp 0 | other", "srtp 0 | -mcptt | other"},
		{"video 34 | audio 8 0 | audio 8 0", "audio 8 | audio 0", "-video | audio 0 | audio 8"},
		{"audio 8 0 | audio 8 0", "audio 8 | audio 0 | audio 8", "audio 8 | audio 0"},
		{"audio 8 | floor a=fmtp:TBCP_poc_lock=1;poc_sess_priority=0;timestamp=1", "audio 8 | floor a=fmtp:TBCP_queuing=1", "audio 8 | floor a=fmtp:TBCP_queuing=1;poc_sess_priority=0;poc_lock=1"},
		{
			"audio 8 a=label:1 | video 34 a=label:2 | floor a=floorid:0_mstrm:2 | floor a=floorid:1_mstrm:1+2", "audio 8 | floor",
			"audio 8 a=label:1 | -video | -floor | floor a=floorid:1_mstrm:1+2",
		},
		{"video 96:h264:packetization-mode=1 97:h264:packetization-mode=0", "video 98:h264", "video 97:h264"},
		{"audio 96:opus:crc=1;mode-set=1", "audio 96:opus", "audio 96:opus"},

		// Of several ways to write AMR, the one that costs least.
		{"audio 96:amr:octet-align=1", "audio 97:amr:max-red=0 98:amr:octet-align=1", "audio 96:amr:max-red=0;octet-align=1"},
		{"audio 96:amr", "audio 97:amr:octet-align=1", "audio 96:amr"},
		{"audio 96:amr:mode-set=1,2", "audio 97:amr:mode-set=2,3", "audio 96:amr:mode-set=1,2"},
		{"audio 96:amr:crc=1", "audio 96:amr:crc=1;octet-align=1", "audio 96:amr:crc=1;octet-align=1"},
		{"audio 96:amr:octet-align=1", "audio 96:amr:robust-sorting=1", nothingInCommon},
		{"audio 96:amr:interleaving", "audio 96:amr:interleaving=1", "audio 96:amr:interleaving=1"},
		{"audio 96:amr:max-red=0 97:amr", "audio 97:amr:max-red=0", "audio 97:amr:max-red=0"},
		{"audio 96:amr 97:amr:max-red=0", "audio 98:amr:max-red=0", "audio 97:amr:max-red=0"},
		{"audio 96:amr 97:amr:mode-set=2,1", "audio 96:amr:mode-set=1,2", "audio 97:amr:mode-set=2,1"},
		{"audio 96:amr:mode-set=1 97:amr", "audio 96:amr:mode-set=1,2", "audio 97:amr:mode-set=1,2"},
		{"audio 96:amr:mode-set=1 97:amr:mode-set=2", "audio 97:amr", "audio 97:amr:mode-set=2"},
		{"audio 96:amr:octet-align=1 97:amr:mode-set=2", "audio 96:amr", "audio 97:amr:mode-set=2"},
	}.check(t, func(offer, terms string) any { return outcome(Answer(media(t, offer), Terms(media(t, terms), nil))) })
}

func TestAnAnswerIsAlignedWithItsOffer(t *testing.T) {
	rows{
		{"audio 8 a=label:1 | video 34 | floor a=floorid:0_mstrm:1", "floor | audio 8 a=label:x", "audio 8 a=label:1 | -video | floor a=floorid:0_mstrm:1"},
		{"audio 8 0 | audio 8 0 | audio 8 0", "audio 0 | -audio 0 | audio 8", "audio 0 | -audio | audio 8"},
		{"srtp 8 | audio 8 | mcptt", "audio 8 | floor", "-srtp | audio 8 | -mcptt"},
		{"audio 8 | video 34", "video 34 | audio 8", "audio 8 | video 34"},
		{"audio 8 | floor", "audio 0 | floor", nothingInCommon},
	}.check(t, func(offer, answer string) any { return outcome(Align(media(t, offer), media(t, answer))) })
}

func TestWhatANewDescriptionChanges(t *testing.T) {
	// Whether the terms are the same, and whether the directions are.
	rows{
		{"audio 8", "audio 8 a=rtcp-mux a=ssrc:1", "true true"},
		{"audio 8", "audio 0", "false true"},
		{"audio 8", "audio 8 c=hold", "false false"},
		{"audio 8 a=sendonly | -audio 8", "-audio 8 | audio 8 a=sendonly", "false true"},
	}.check(t, func(a, b string) any {
		return fmt.Sprint(SameTerms(media(t, a), media(t, b)), SameDirections(media(t, a), media(t, b)))
	})
}

func TestAnOfferThatIsAskedForDoesNotMirrorThePeersHold(t *testing.T) {
	rows{
		{"audio 8 a=sendonly | audio 8 c=hold", "audio 8 a=recvonly | audio 8 a=inactive", "audio 8 | audio 8"},
		{"audio 8 a=recvonly | -audio 8 a=inactive", "audio 8 a=sendonly | audio 8 a=inactive", "audio 8 a=sendonly | audio 8 a=inactive"},
	}.check(t, func(theirs, ours string) any { return written(Unhold(Agreement{media(t, theirs), media(t, ours)})) })
}

func TestABodyWithoutSDPIsRefusedUnlessItIsOptional(t *testing.T) {
	// Whether there is an offer, whether there is SDP, and the refusal.
	rows{
		{"application/sdp", "v=0\nc=IN IP4 192.0.2.1\nm=audio 4000 RTP/AVP 8\n", "true true"},
		{"application/sdp", "nonsense", "false true 400"},
		{"text/plain", "hello", "false false 415"},
		{"text/plain\r\nContent-Disposition: render;handling=Optional", "hello", "false false"},
		{"application/sdp", "", "false false"},
	}.check(t, func(kind, body string) any {
		r, _, _ := sip.Parse([]byte("INVITE sip:b@h SIP/2.0\r\nVia: SIP/2.0/UDP h;branch=z9hG4bK1\r\nFrom: <sip:a@h>;tag=1\r\nTo: <sip:b@h>\r\n" +
			fmt.Sprintf("Call-ID: 1\r\nCSeq: 1 INVITE\r\nContent-Type: %s\r\nContent-Length: %d\r\n\r\n%s", kind, len(body), body)))
		offer, err := OfferIn(&r.Message)
		if err != nil {
			return fmt.Sprint(offer != nil, HasSDP(&r.Message), int(sip.AsRefusal(err).Status))
		}
		return fmt.Sprint(offer != nil, HasSDP(&r.Message))
	})
}
