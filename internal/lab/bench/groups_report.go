package bench

import (
	"fmt"
	"io"
	"slices"
)

// GroupsReport is the outcome of Groups.
type GroupsReport struct {
	Results    []GroupsResult `json:"results"`
	PacketTime float64        `json:"ptime_ms"`
	Packets    int            `json:"packets_per_member"` // in a burst
	Findings
}

// GroupsResult is the calls to one group through one server. Its times are medians, and its counts are sums.
type GroupsResult struct {
	Name     Server `json:"name"`
	Members  int    `json:"members"`
	Settings string `json:"settings,omitempty"` // where the edge's are not its defaults
	GroupTimes
	GroupCounts
	Rounds []GroupRound `json:"rounds"` // the first is on a fresh process
}

func (r *GroupsResult) sumUp() {
	for i, time := range r.GroupTimes.fields() {
		*time = medianOf(r.Rounds, func(round GroupRound) float64 { return *round.GroupTimes.fields()[i] })
	}
	for _, round := range r.Rounds {
		for i, count := range round.GroupCounts.fields() {
			*r.GroupCounts.fields()[i] += *count
		}
	}
}

// failed counts members who were not connected, over all rounds.
func (r GroupsResult) failed() int { return r.Refused + r.NeverConnected }

func (r *GroupsReport) find(name Server, members int) GroupsResult {
	if i := slices.IndexFunc(r.Results, func(o GroupsResult) bool { return o.Name == name && o.Members == members }); i >= 0 {
		return r.Results[i]
	}
	return GroupsResult{}
}

func (r *GroupsReport) conclude() {
	for _, result := range r.Results {
		subject := english.Sprintf("%s at %d", result.Name, result.Members)
		r.explain(subject, result)
		if result.Name != Kamailio {
			r.judgeGroup(subject, result)
		}
	}
}

func (r *GroupsReport) explain(subject string, result GroupsResult) {
	if result.Settings != "" {
		r.note("%s ran with %s, and otherwise its defaults.", subject, result.Settings)
	}
	if result.failed() > 0 {
		r.note("* %s did not connect every member. Its times are those of the members that it did connect.", subject)
	}
	if result.Overflowed > 0 {
		r.note("%s lost %s in its host's receive queue: one core could not take the burst as fast as it came.", subject, counted(result.Overflowed, "packet"))
	}
	if slices.ContainsFunc(result.Rounds, func(round GroupRound) bool { return round.SetupLimited }) {
		r.note("The load was the limit while %s connected its members.", subject)
	}
	if slices.ContainsFunc(result.Rounds, func(round GroupRound) bool { return round.SpeechLimited }) {
		r.note("The load was the limit in a burst through %s: it sent speech more slowly than it is spoken.", subject)
	}
}

func (r *GroupsReport) judgeGroup(subject string, result GroupsResult) {
	const some, many = 1000, 10_000
	r.judge(subject+": members not connected", float64(result.failed()), AtMost, 0, "")
	r.judge(subject+": requests with two final answers", float64(result.TwoAnswers), AtMost, 0, "")
	r.judge(subject+": packets and Taken lost or crossed", float64(result.Lost+result.TakenLost+result.Crossed), AtMost, 0, "")
	if result.failed() > 0 {
		return // to refuse members is no way to be quick
	}
	r.judgeRatio(fmt.Sprintf("%s: last member over %s", subject, Kamailio), result.LastConnected, r.find(Kamailio, result.Members).LastConnected, AtMost, 0.25)
	if smaller := r.find(result.Name, some); result.Members == many && smaller.failed() == 0 {
		r.judgeRatio(subject+": time for each member over that at 1,000", result.LastConnected/many, smaller.LastConnected/some, AtMost, 1.25)
	}
}

// WriteTable writes the report for a person.
func (r *GroupsReport) WriteTable(w io.Writer) {
	table := newTable(w, "SERVER\tMEMBERS\tCALL\tMEDIAN MEMBER\tLAST MEMBER\tTAKEN\tFIRST PACKET\tSLOWEST PACKET\tRELEASE\tCPU µs\tLOAD µs")
	for _, result := range r.Results {
		row := func(call string, times GroupTimes) {
			english.Fprintf(table, "%s%s\t%d\t%s", result.Name, mark(result.failed() > 0, "*"), result.Members, call)
			for _, time := range times.fields() {
				fmt.Fprint(table, "\t", figure(*time))
			}
			fmt.Fprintln(table)
		}
		if row("first", result.Rounds[0].GroupTimes); len(result.Rounds) > 1 {
			row("median", result.GroupTimes)
		}
	}
	table.Flush()
	fmt.Fprintln(w, "\nTimes are in ms. The server's and the load's CPU are for each member, until the last is connected.")

	table = newTable(w, "\nSERVER\tMEMBERS\tCONNECTED\tREFUSED\tNEVER\tTWO ANSWERS\tREPEATS\tNOT RELEASED\tTAKEN LOST\tPACKETS\tLOST\tIN FIRST CALL\tCROSSED")
	for _, result := range r.Results {
		english.Fprintf(table, "%s\t%d\t%d\t%d\t%d\t%d\t%d\t%d\t%d\t%d\t%d\t%d\t%d\n", result.Name, result.Members, result.Connected, result.Refused, result.NeverConnected,
			result.TwoAnswers, result.Repeats, result.NotReleased, result.TakenLost, result.Sent, result.Lost, result.Rounds[0].Lost, result.Crossed)
	}
	table.Flush()
	fmt.Fprintf(w, "\nCounts are of all calls. Each connected member is sent %s, one every %g ms.\n", counted(r.Packets, "packet"), r.PacketTime)
	r.write(w)
}
