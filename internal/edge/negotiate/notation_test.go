package negotiate

import (
	"fmt"
	"strings"
	"testing"

	"github.com/pocedge/pocedge/sip"
)

var (
	mediaNames = map[string]string{
		"audio": "audio %d RTP/AVP", "avpf": "audio %d RTP/AVPF", "video": "video %d RTP/AVP", "srtp": "audio %d RTP/SAVP", "text": "text %d RTP/AVP",
		"floor": "application %d udp TBCP", "mcptt": "application %d udp MCPTT", "other": "application %d udp OTHER", "bfcp": "application %d TCP/BFCP *",
	}
	encodings = map[string]string{"amr": "AMR/8000", "wb": "AMR-WB/16000", "opus": "opus/48000/2", "h264": "H264/90000", "dtmf": "telephone-event/8000", "red": "red/8000"}
)

// media reads lines such as "audio 8 96:amr:mode-set=0 a=sendonly | -video 34 | floor a=fmtp:TBCP_queuing=1".
// A minus is port 0, and an underscore a space.
func media(t *testing.T, text string) []sip.Media {
	t.Helper()
	if text == "" {
		return nil
	}
	description := "v=0\nc=IN IP4 192.0.2.1\n"
	for i, line := range strings.Split(text, " | ") {
		words, port, rest := strings.Fields(line), 4000+2*i, ""
		name, off := strings.CutPrefix(words[0], "-")
		if off {
			port = 0
		}
		description += "m=" + fmt.Sprintf(mediaNames[name], port)
		for _, word := range words[1:] {
			if strings.Index(word, "=") == 1 {
				rest += strings.Replace(strings.Replace(word, "TBCP_", "TBCP ", 1), "_mstrm:", " mstrm:", 1) + "\n"
				continue
			}
			codec := append(strings.SplitN(word, ":", 3), "", "")
			if description += " " + codec[0]; codec[1] != "" {
				rest += fmt.Sprintf("a=rtpmap:%[1]s %[2]s\na=fmtp:%[1]s %[3]s\n", codec[0], encodings[codec[1]], codec[2])
			}
		}
		description += "\n" + strings.NewReplacer("c=hold", "c=IN IP4 0.0.0.0", "+", " ").Replace(rest)
	}
	d, err := sip.ParseDescription([]byte(description))
	if err != nil {
		t.Fatalf("%s: %v", text, err)
	}
	return d.Media
}

// written is the reverse of media, but for addresses and the formats of lines that are off.
func written(lines []sip.Media) string {
	var all []string
	for _, m := range lines {
		var text string
		for name, pattern := range mediaNames {
			if head := fmt.Sprintf("%s %%d %s", m.Type, m.Protocol); pattern == head || pattern == head+" "+m.Format {
				text = name
			}
		}
		if !m.Enabled() {
			all = append(all, "-"+text)
			continue
		}
		for _, c := range m.Codecs {
			text += fmt.Sprint(" ", c.PayloadType)
			for name, encoding := range encodings {
				if strings.HasPrefix(encoding, c.Name+"/") {
					text += strings.TrimSuffix(":"+name+":"+c.Parameters, ":")
				}
			}
		}
		add := func(wanted bool, attribute string) {
			if wanted {
				text += " a=" + attribute
			}
		}
		add(m.Direction != sip.SendRecv, m.Direction.String())
		add(m.Mux, "rtcp-mux")
		add(m.RTCP.IsValid(), "rtcp")
		add(m.Label != "", "label:"+m.Label)
		add(m.Parameters != "", "fmtp:TBCP_"+strings.TrimPrefix(string(m.Parameters), ";"))
		add(m.FloorID != "", "floorid:"+m.FloorID+"_mstrm:"+strings.Join(m.Controls, "+"))
		for _, attribute := range m.Attributes {
			add(true, strings.ReplaceAll(attribute, " ", "+"))
		}
		all = append(all, text)
	}
	return strings.Join(all, " | ")
}

// agreed reads a peer's lines and, after " / ", the edge's if they differ.
func agreed(t *testing.T, text string) Agreement {
	t.Helper()
	theirs, ours, differ := strings.Cut(text, " / ")
	if !differ {
		ours = theirs
	}
	return Agreement{media(t, theirs), media(t, ours)}
}

// rows are two inputs and the result.
type rows [][3]string

func (rows rows) check(t *testing.T, f func(a, b string) any) {
	t.Helper()
	for _, row := range rows {
		if got := fmt.Sprint(f(row[0], row[1])); got != row[2] {
			t.Errorf("%s\n with %s\n  got %s\n want %s", row[0], row[1], got, row[2])
		}
	}
}

// outcome is the lines, or the cause of their refusal.
func outcome(lines []sip.Media, err error) string {
	if err != nil {
		return sip.AsRefusal(err).Cause
	}
	return written(lines)
}
