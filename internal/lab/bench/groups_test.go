package bench

import (
	"strings"
	"testing"
	"time"

	"github.com/google/go-cmp/cmp"

	"github.com/pocedge/pocedge/internal/lab/bench/crowd"
	"github.com/pocedge/pocedge/internal/lab/bench/traffic"
)

const ms = time.Millisecond

func TestFiguresOfAGroupCall(t *testing.T) {
	call := groupCall{
		invited: []crowd.Outcome{
			{Status: 200, Connected: 10 * ms}, {Status: 200, Connected: 90 * ms, Repeats: 1}, {Status: 200, Connected: 20 * ms},
			{Status: 503, Repeats: 2}, {Status: 200}, {},
		},
		ended:     []crowd.Outcome{{Released: 7 * ms}, {Released: 5 * ms}, {}, {Contradicted: true, Released: 50 * ms}, {}, {}},
		serverCPU: 60 * ms, loadCPU: 6 * ms,
		burst:  traffic.Burst{Length: 200 * ms, PacketTime: 20 * ms},
		spoken: traffic.Spoken{Taken: 1000 * ms, FirstPacket: 1001 * ms, Behind: 21 * ms},
		heard: traffic.Heard{Crossed: 1, Members: []traffic.Listener{
			{Taken: 1002 * ms, FirstPacket: 1004 * ms, Slowest: 3 * ms, Packets: 10}, {Taken: 1008 * ms, FirstPacket: 1002 * ms, Slowest: ms, Packets: 9}, {}, {}, {}, {},
		}},
	}
	if diff := cmp.Diff(GroupRound{
		GroupTimes: GroupTimes{MedianConnected: 20, LastConnected: 90, LastTaken: 8, LastFirstPacket: 3, SlowestPacket: 3, Release: 7, CPU: 10_000, LoadCPU: 1000},
		GroupCounts: GroupCounts{
			Connected: 3, Refused: 1, NeverConnected: 2, TwoAnswers: 1, Repeats: 3, NotReleased: 1, TakenLost: 1, Sent: 30, Lost: 11, Crossed: 1,
		},
		SpeechLimited: true, Behind: 21,
	}, call.figures()); diff != "" {
		t.Error(diff)
	}
}

func groupResult(name Server, members int, counts GroupCounts, lastConnected ...float64) GroupsResult {
	result := GroupsResult{Name: name, Members: members}
	for _, last := range lastConnected {
		result.Rounds = append(result.Rounds, GroupRound{GroupTimes: GroupTimes{LastConnected: last}, GroupCounts: counts})
	}
	result.sumUp()
	return result
}

func TestTargetsOfGroups(t *testing.T) {
	report := GroupsReport{Results: []GroupsResult{
		groupResult(EdgeWithStore, 1000, GroupCounts{}, 900, 100, 90), groupResult(Kamailio, 1000, GroupCounts{}, 500),
		groupResult(EdgeWithStore, 5000, GroupCounts{Connected: 4000, Refused: 999, NeverConnected: 1, TwoAnswers: 2}, 1, 1), groupResult(Kamailio, 5000, GroupCounts{}, 2500),
		groupResult(EdgeWithStore, 10_000, GroupCounts{Sent: 100, Lost: 1, TakenLost: 2, Crossed: 4}, 1300),
	}}
	report.conclude()
	// No time is judged for the group that was refused in part.
	if diff := cmp.Diff([]string{
		"pocedge+store at 1,000: members not connected\tat most 0\t0\tmet",
		"pocedge+store at 1,000: requests with two final answers\tat most 0\t0\tmet",
		"pocedge+store at 1,000: packets and Taken lost or crossed\tat most 0\t0\tmet",
		"pocedge+store at 1,000: last member over kamailio+rtpengine\tat most 0.25x\t0.2x\tmet",
		"pocedge+store at 5,000: members not connected\tat most 0\t2000\tMISSED",
		"pocedge+store at 5,000: requests with two final answers\tat most 0\t4\tMISSED",
		"pocedge+store at 5,000: packets and Taken lost or crossed\tat most 0\t0\tmet",
		"pocedge+store at 10,000: members not connected\tat most 0\t0\tmet",
		"pocedge+store at 10,000: requests with two final answers\tat most 0\t0\tmet",
		"pocedge+store at 10,000: packets and Taken lost or crossed\tat most 0\t7\tMISSED",
		"pocedge+store at 10,000: time for each member over that at 1,000\tat most 1.25x\t1.3x\tMISSED",
	}, rows(report.Targets)); diff != "" {
		t.Error(diff)
	}

	var table, chart strings.Builder
	report.WriteTable(&table)
	if err := report.WriteSVG(&chart); err != nil {
		t.Fatal(err)
	}
	for _, want := range []string{">900<", ">100<", "(20.0% not connected)", "(1.00% of packets lost)"} {
		if !strings.Contains(chart.String(), want) {
			t.Errorf("the chart lacks %q", want)
		}
	}
	if !strings.Contains(table.String(), " 900 ") || !strings.Contains(table.String(), "pocedge+store* ") {
		t.Errorf("the table hides the first call or the refusals:\n%s", &table)
	}
}
