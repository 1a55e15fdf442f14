package negotiate

import (
	"fmt"
	"testing"
)

const sessionNeeds = "a pre-established session needs "

func TestWhatASessionIsAnswered(t *testing.T) {
	rows{
		{"audio 8 0 a=recvonly | floor a=fmtp:TBCP_tb_granted=1;queuing=1", "", "audio 8 0 a=sendonly | floor a=fmtp:TBCP_queuing=1"},
		{"audio 8 a=sendonly | floor", "", "audio 8 a=recvonly | floor"},
		{"audio 8 | video 34 a=label:2 | srtp 8 | mcptt | floor", "", "audio 8 | -video | -srtp | -mcptt | floor"},
		{"audio 8 | video 34 a=label:2 | floor | floor a=floorid:1_mstrm:2", "", "audio 8 | video 34 a=label:2 | floor | floor a=floorid:1_mstrm:2"},
		{"srtp 8 | floor", "", "a pre-established session cannot carry SRTP"},
		{"video 34 | floor", "", sessionNeeds + "an RTP audio line with a codec"},
		{"mcptt | audio 8 | srtp 8", "", sessionNeeds + "the floor protocol TBCP, not MCPTT"},
		{"audio 8", "", sessionNeeds + "a floor: m=application PORT udp TBCP"},
	}.check(t, func(offer, _ string) any { return outcome(SessionAnswer(media(t, offer))) })
}

func TestAServerIsAnsweredFromASession(t *testing.T) {
	const options = "audio 8 | floor a=fmtp:TBCP_"
	rows{
		{"audio 0 8", "audio 8 | floor", "audio 8"},
		{options + "queuing=1;tb_priority=3;timestamp=0;multimedia=1", options + "queuing=1;priority=2;timestamp=1", options + "queuing=1;tb_priority=2;timestamp=0"},
		{options + "tb_priority=2;multimedia=1", options + "tb_priority=3;priority=1;multimedia=1", options + "tb_priority=2;multimedia=1"},
		{"audio 8 | mcptt", "audio 8 | floor", sessionNeeds + "the floor protocol TBCP, not MCPTT"},
		{"srtp 8", "audio 8 | floor", "a pre-established session cannot carry SRTP"},
		{"audio 0 | video 34", "audio 8 | video 34", "no audio codec in common with the pre-established session"},
		{"audio 0", "audio 8", nothingInCommon},
	}.check(t, func(offer, session string) any {
		return outcome(AnswerFromSession(media(t, offer), Terms(media(t, session), nil)))
	})
}

func TestPreferencesCountOnAnyFloor(t *testing.T) {
	rows{
		{"floor a=fmtp:TBCP_poc_sess_priority=1 | floor a=fmtp:TBCP_poc_lock=0", "", "true false"},
		{"floor a=fmtp:TBCP_poc_lock=1 | floor a=fmtp:TBCP_poc_sess_priority=0", "", "false true"},
		{"-floor a=fmtp:TBCP_poc_lock=1", "", "false false"},
	}.check(t, func(lines, _ string) any { return fmt.Sprint(Preferences(media(t, lines))) })
}

func TestWhatASessionIsToldOfItsCall(t *testing.T) {
	full := "audio 96:amr"
	for number := 97; number <= 127; number++ {
		full += fmt.Sprint(" ", number, ":opus")
	}
	rows{
		{"audio 8 0 | floor | video 34", "audio 0 8 | floor", ""},
		{"audio 101:dtmf 8 0", "audio 8 101:dtmf", ""},
		{"audio 8", "audio 0", ""},
		{"video 34 | audio 101:dtmf 8 0", "audio 0 101:dtmf", "video 34 | audio 0 101:dtmf 8"},
		{"srtp 8 0", "srtp 0", ""},
		{"audio 96:amr", "audio 96:amr:mode-set=0,7", "audio 96:amr:mode-set=0,7 97:amr"},
		{"audio 96:amr", "audio 96:amr:mode-change-period=2;mode-change-neighbor=1", "audio 96:amr:mode-change-period=2;mode-change-neighbor=1 97:amr"},
		{"audio 96:amr:mode-set=0 97:amr", "audio 96:amr:mode-set=1", "audio 96:amr:mode-set=1 97:amr"},
		{"audio 96:amr:mode-set=0 97:amr", "audio 96:amr", "audio 96:amr 97:amr"},
		{"audio 96:amr:mode-set=0,1 97:amr:mode-set=2,3", "audio 96:amr:mode-set=1,2", "audio 96:amr:mode-set=1 97:amr:mode-set=2 98:amr:mode-set=0,1 99:amr:mode-set=2,3"},
		{"audio 8 96:amr 97:amr:octet-align=1", "audio 96:amr:mode-set=1", "audio 96:amr:mode-set=1 97:amr:octet-align=1;mode-set=1 98:amr 99:amr:octet-align=1 8"},
		{full, "audio 96:amr:mode-set=1", ""},
		{"audio 96:opus:maxplaybackrate=16000", "audio 96:opus:maxplaybackrate=8000;maxaveragebitrate=0", "audio 96:opus:maxplaybackrate=8000"},
		{"video 96:h264:profile-level-id=42e01f", "video 96:h264", ""},
		{"audio 8 a=ptime:20 a=maxptime:100 a=lang:en", "audio 8 a=maxptime:40", "audio 8 a=lang:en a=ptime:20 a=maxptime:40"},
		{"audio 8 a=maxptime:100", "audio 8 a=maxptime:40", "audio 8 a=maxptime:40"},
		{"audio 8 a=ptime:40", "audio 8 a=ptime:20", ""},
	}.check(t, func(session, core string) any { return written(Steer(agreed(t, session), agreed(t, core))) })
}

func TestALaterCallStartsFromWhatTheHandsetFirstOffered(t *testing.T) {
	rows{
		{"audio 96:amr:mode-set=1 97:amr 8", "audio 96:amr:mode-set=1 97:amr 8", "audio 96:amr 8"},
		{"audio 96:amr:mode-set=1", "audio 96:amr", "audio 96:amr:mode-set=1"},
		{"audio 18 4", "audio 18", "audio 18 4"},
		{"audio 96:amr 97:wb", "audio 96:amr 97:wb", "audio 96:amr 97:wb"},
		{"audio 96:amr:mode-set=1", "audio 96:amr 97:wb", "audio 96:amr:mode-set=1"},
		{"audio 96:amr 97:amr:max-red=0 98:opus 99:opus", "audio 98:opus", "audio 96:amr 97:amr:max-red=0 98:opus 99:opus"},
	}.check(t, func(theirs, ours string) any { return written(SessionTerms(media(t, theirs), media(t, ours))) })
	rows{
		{"audio 96:amr:mode-set=1", "audio 96:amr:mode-set=1 / audio 96:amr:mode-set=1 97:amr", "audio 96:amr:mode-set=1 97:amr"},
		{"audio 96:amr:mode-set=1 97:opus", "audio 96:amr:mode-set=1 / audio 96:amr:mode-set=1 97:amr", "audio 96:amr:mode-set=1 97:opus"},
		{"audio 96:amr:mode-set=1", "audio 97:amr", "audio 96:amr:mode-set=1"},
		{"audio 96:amr | video 34", "audio 97:amr", "audio 96:amr | video 34"},
	}.check(t, func(answer, before string) any { return written(KeepOriginals(media(t, answer), agreed(t, before))) })
}
