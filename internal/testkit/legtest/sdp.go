package legtest

import (
	"fmt"
	"net/netip"
	"slices"
	"strings"

	"github.com/pocedge/pocedge/internal/edge/negotiate"
	"github.com/pocedge/pocedge/sip"
)

var payloadTypes = map[string]string{"PCMU": "0", "PCMA": "8", "G729": "18", "H263": "34"}

// mediaPort differs by dialog, so that the relay's ports show which fork they serve.
func mediaPort(dialog int) int { return 10000 + 100*dialog }

func writeSDP(words string, addr netip.Addr, port int) string {
	if words == "bad" {
		return "v=0\r\nm=audio none\r\n"
	}
	text := fmt.Sprintf("v=0\r\no=- 1 1 IN IP4 %s\r\ns=-\r\nc=IN IP4 %[1]s\r\nt=0 0\r\n", addr)
	for i, line := range strings.Split(words, "+") {
		flags := strings.Split(line, ":")
		medium, protocol, formats, port := "audio", "RTP/AVP", strings.Split(flags[0], ","), port+2*i
		switch formats[0] {
		case "TBCP":
			medium, protocol = "application", "udp"
		case "H263":
			medium = "video"
		}
		attributes := ""
		for _, flag := range flags[1:] {
			switch flag {
			case "off":
				port = 0
			case "srtp":
				protocol = "RTP/SAVP"
			default:
				attributes += "a=" + attribute(flag) + "\r\n"
			}
		}
		for j, name := range formats {
			if number, ok := payloadTypes[name]; ok {
				formats[j] = number
			}
		}
		text += fmt.Sprintf("m=%s %d %s %s\r\n%s", medium, port, protocol, strings.Join(formats, " "), attributes)
	}
	return text
}

// attribute writes "floorid=1_mstrm=1" as "floorid:1 mstrm:1", and "granted" as the parameter of a floor.
func attribute(flag string) string {
	if flag == "granted" {
		return "fmtp:TBCP tb_granted=1"
	}
	return strings.NewReplacer("=", ":", "_", " ").Replace(flag)
}

// Lines returns the lines that words stand for, as the owner of a leg would give them.
func (s *Stage) Lines(words string) []sip.Media {
	d, err := sip.ParseDescription([]byte(writeSDP(words, edgeAddr, mediaPort(1))))
	if err != nil {
		s.t.Fatal(err)
	}
	return negotiate.Terms(d.Media, nil)
}

// Words returns the words that stand for some lines.
func Words(lines []sip.Media) string {
	var words []string
	for _, m := range lines {
		names := []string{m.Format + string(m.Parameters)}
		for _, c := range m.Codecs {
			names = append(names, c.Name)
		}
		word := strings.Join(slices.DeleteFunc(names, func(name string) bool { return name == "" }), ",")
		switch {
		case !m.Enabled():
			word = "off"
		case m.IsSecure():
			word += ":srtp"
		case m.Direction != sip.SendRecv:
			word += ":" + m.Direction.String()
		}
		words = append(words, word)
	}
	return strings.Join(words, "+")
}
