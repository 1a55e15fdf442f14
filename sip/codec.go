package sip

import (
	"cmp"
	"strconv"
	"strings"
)

// Codec is one payload type of an RTP line.
type Codec struct {
	PayloadType uint8
	Channels    uint8 // 0 is one
	Rate        uint32
	Name        string
	Parameters  string // the text of a=fmtp, which is not always a list
}

// staticCodecs need no a=rtpmap (RFC 3551 section 6).
var staticCodecs = map[uint8]string{
	0: "PCMU/8000", 3: "GSM/8000", 4: "G723/8000", 5: "DVI4/8000", 6: "DVI4/16000", 7: "LPC/8000",
	8: "PCMA/8000", 9: "G722/8000", 10: "L16/44100/2", 11: "L16/44100", 12: "QCELP/8000", 13: "CN/8000",
	14: "MPA/90000", 15: "G728/8000", 16: "DVI4/11025", 17: "DVI4/22050", 18: "G729/8000",
	25: "CelB/90000", 26: "JPEG/90000", 28: "nv/90000", 31: "H261/90000", 32: "MPV/90000",
	33: "MP2T/90000", 34: "H263/90000",
}

// usualNames are spelled one way whatever way they came.
var usualNames = []string{"AMR", "AMR-WB", "PCMA", "PCMU", "CN", "telephone-event"}

// parseCodec reads the encoding of an a=rtpmap line: name/rate[/channels].
func parseCodec(payloadType uint8, encoding string) (Codec, bool) {
	name, rest, _ := strings.Cut(withoutSpace(encoding), "/")
	rateText, rest, _ := strings.Cut(rest, "/")
	channelsText, _, _ := strings.Cut(rest, "/")
	rate, err := strconv.ParseUint(rateText, 10, 32)
	c := Codec{PayloadType: payloadType, Name: name, Rate: uint32(rate)}
	if channels, _ := strconv.ParseUint(cmp.Or(channelsText, "1"), 10, 8); channels > 1 {
		c.Channels = uint8(channels)
	}
	for _, usual := range usualNames {
		if c.Is(usual) {
			c.Name = usual
		}
	}
	return c, err == nil && isToken(c.Name)
}

func (c Codec) encoding() string {
	encoding := c.Name + "/" + strconv.FormatUint(uint64(c.Rate), 10)
	if c.Channels > 1 {
		encoding += "/" + strconv.Itoa(int(c.Channels))
	}
	return encoding
}

// Is reports whether the codec has that name, in any letter case.
func (c Codec) Is(name string) bool { return strings.EqualFold(c.Name, name) }

// SameEncoding reports whether two codecs agree in name, rate and channels.
func (c Codec) SameEncoding(o Codec) bool {
	return c.Is(o.Name) && c.Rate == o.Rate && max(c.Channels, 1) == max(o.Channels, 1)
}

// Params returns Parameters as a list.
func (c Codec) Params() Params { return parseParams(c.Parameters) }
