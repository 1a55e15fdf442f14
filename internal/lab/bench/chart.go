package bench

import (
	"fmt"
	"html"
	"io"
	"slices"
	"strings"
)

// The chart's layout, in pixels.
const (
	chartWidth, margin   = 760, 20
	rowHeight, barHeight = 22, 16
)

// The colours of the edge's bars and of the others.
const oursColour, theirsColour = "#1f6fd0", "#9aa5b1"

// chart is bars under headings, drawn from the top down.
type chart struct {
	title                string
	barsLeft, longestBar int

	body strings.Builder
	y    int
}

func newChart(title string, barsLeft, longestBar int) *chart {
	c := &chart{title: title, barsLeft: barsLeft, longestBar: longestBar, y: margin + barHeight}
	c.text(margin, ` font-size="16" font-weight="bold"`, title)
	return c
}

func (c *chart) text(x int, style, content string) {
	fmt.Fprintf(&c.body, "<text x=\"%d\" y=\"%d\"%s>%s</text>\n", x, c.y, style, html.EscapeString(content))
}

func (c *chart) heading(text string) {
	c.y += rowHeight * 3 / 2
	c.text(margin, ` font-weight="bold"`, text)
}

// bar draws one that is a share of the longest.
func (c *chart) bar(name string, ours bool, share float64, label string) {
	c.y += rowHeight
	colour, width := theirsColour, max(int(share*float64(c.longestBar)), 1)
	if ours {
		colour = oursColour
	}
	c.text(c.barsLeft-8, ` text-anchor="end"`, name)
	fmt.Fprintf(&c.body, "<rect x=\"%d\" y=\"%d\" width=\"%d\" height=\"%d\" fill=\"%s\"/>\n", c.barsLeft, c.y-barHeight+3, width, barHeight, colour)
	c.text(c.barsLeft+width+6, "", label)
}

func (c *chart) write(w io.Writer, findings *Findings, legend ...string) error {
	c.y += rowHeight / 2
	for _, missing := range findings.Missing {
		c.y += rowHeight
		c.text(margin, "", missing.Name+" is missing: "+missing.Reason)
	}
	for _, line := range append(legend, "pocedge in blue. On veth; "+findings.Machine) {
		c.y += rowHeight
		c.text(margin, ` fill="#52606d"`, line)
	}
	_, err := fmt.Fprintf(w, `<svg xmlns="http://www.w3.org/2000/svg" width="%[1]d" height="%[2]d" viewBox="0 0 %[1]d %[2]d" font-family="sans-serif" font-size="13" fill="#1f2933">
<title>%[3]s</title>
<rect width="100%%" height="100%%" fill="white"/>
%[4]s</svg>
`, chartWidth, c.y+margin, c.title, &c.body)
	return err
}

// WriteSVG draws the cost per packet as bars, all on one linear scale.
func (r *PacketsReport) WriteSVG(w io.Writer) error {
	dearest := 1.0
	for _, result := range r.Results {
		dearest = max(dearest, result.NsPerPacket)
	}
	c := newChart("CPU per delivered packet, in nanoseconds (less is better)", 110, 560)
	for _, group := range r.groups() {
		c.heading(group[0].title())
		for _, result := range group {
			c.bar(string(result.Name), slices.Contains(edgeForwarders, result.Name), result.NsPerPacket/dearest, figure(result.NsPerPacket))
		}
	}
	return c.write(w, &r.Findings)
}

// WriteSVG draws the time to the last member as bars. Each size of group has a linear scale of its own.
func (r *GroupsReport) WriteSVG(w io.Writer) error {
	slowest := map[int]float64{}
	for _, result := range r.Results {
		slowest[result.Members] = max(slowest[result.Members], result.LastConnected, result.Rounds[0].LastConnected, 1)
	}
	c := newChart("From the first INVITE until the last member is connected, in ms (less is better)", 220, 250)
	for i, result := range r.Results {
		if i == 0 || r.Results[i-1].Members != result.Members {
			c.heading(counted(result.Members, "member"))
		}
		bar := func(call string, times GroupTimes, counts GroupCounts) {
			c.bar(fmt.Sprintf("%s, %s", result.Name, call), result.Name != Kamailio, times.LastConnected/slowest[result.Members], figure(times.LastConnected)+counts.faults())
		}
		if bar("first", result.Rounds[0].GroupTimes, result.Rounds[0].GroupCounts); len(result.Rounds) > 1 {
			bar("median", result.GroupTimes, result.GroupCounts)
		}
	}
	return c.write(w, &r.Findings, "Each size has its own scale. The first call is on a fresh process, and the median is of all calls.")
}

// faults is what a bar would hide.
func (c GroupCounts) faults() string {
	percent := func(part, whole int) string { return figure(100*float64(part)/float64(whole)) + "%" }
	if failed := c.Refused + c.NeverConnected; failed > 0 {
		return " (" + percent(failed, failed+c.Connected) + " not connected)"
	}
	if c.Lost > 0 {
		return " (" + percent(c.Lost, c.Sent) + " of packets lost)"
	}
	return ""
}
