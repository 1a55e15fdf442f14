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
	barsLeft, longestBar = 110, 560
	rowHeight, barHeight = 22, 16
)

// WriteSVG draws the cost per packet as bars, all on one linear scale.
func (r *PacketsReport) WriteSVG(w io.Writer) error {
	dearest := 1.0
	for _, result := range r.Results {
		dearest = max(dearest, result.NsPerPacket)
	}
	var body strings.Builder
	y := margin + barHeight
	text := func(x int, style, content string) {
		fmt.Fprintf(&body, "<text x=\"%d\" y=\"%d\"%s>%s</text>\n", x, y, style, html.EscapeString(content))
	}
	const title = "CPU per delivered packet, in nanoseconds (less is better)"
	text(margin, ` font-size="16" font-weight="bold"`, title)
	for _, group := range r.groups() {
		y += rowHeight * 3 / 2
		text(margin, ` font-weight="bold"`, group[0].title())
		for _, result := range group {
			y += rowHeight
			colour, width := "#9aa5b1", max(int(result.NsPerPacket/dearest*longestBar), 1)
			if slices.Contains(edgeForwarders, result.Name) {
				colour = "#1f6fd0"
			}
			text(barsLeft-8, ` text-anchor="end"`, string(result.Name))
			fmt.Fprintf(&body, "<rect x=\"%d\" y=\"%d\" width=\"%d\" height=\"%d\" fill=\"%s\"/>\n", barsLeft, y-barHeight+3, width, barHeight, colour)
			text(barsLeft+width+6, "", figure(result.NsPerPacket))
		}
	}
	y += rowHeight / 2
	for _, missing := range r.Missing {
		y += rowHeight
		text(margin, "", missing.Name+" is missing: "+missing.Reason)
	}
	y += rowHeight
	text(margin, ` fill="#52606d"`, "pocedge in blue. On veth; "+r.Machine)
	_, err := fmt.Fprintf(w, `<svg xmlns="http://www.w3.org/2000/svg" width="%[1]d" height="%[2]d" viewBox="0 0 %[1]d %[2]d" font-family="sans-serif" font-size="13" fill="#1f2933">
<title>%[3]s</title>
<rect width="100%%" height="100%%" fill="white"/>
%[4]s</svg>
`, chartWidth, y+margin, title, &body)
	return err
}
