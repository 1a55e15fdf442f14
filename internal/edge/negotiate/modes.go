package negotiate

import (
	"cmp"
	"slices"
	"strconv"
	"strings"

	"github.com/pocedge/pocedge/proxy"
	"github.com/pocedge/pocedge/sip"
)

const modeSetParam = "mode-set"

// modeSet has a bit for each AMR mode, with mode 0 lowest. It binds both directions (RFC 4867 section 8.3.1).
type modeSet uint16

// allModes is empty for a codec that is not AMR.
func allModes(c sip.Codec) modeSet {
	switch {
	case c.Is("AMR"):
		return 0xff
	case c.Is("AMR-WB"):
		return 0x1ff
	}
	return 0
}

func modes(c sip.Codec) (set modeSet) {
	if !isAMR(c) {
		return 0
	}
	listed := strings.FieldsFunc(sip.Params(c.Parameters).Get(modeSetParam), func(r rune) bool { return r < '0' || r > '9' })
	if len(listed) == 0 {
		return allModes(c)
	}
	for _, field := range listed {
		mode, _ := strconv.ParseUint(field, 10, 8) // too great a number is no mode either
		set |= 1 << mode
	}
	return set & allModes(c)
}

func (s modeSet) covers(other modeSet) bool { return other&^s == 0 }

func (s modeSet) String() string {
	var listed []string
	for mode := 0; s>>mode != 0; mode++ {
		if s>>mode&1 != 0 {
			listed = append(listed, strconv.Itoa(mode))
		}
	}
	return strings.Join(listed, ",")
}

// narrowed returns c with only the modes that other has too.
func narrowed(c, other sip.Codec) sip.Codec {
	if modes(other).covers(modes(c)) {
		return c
	}
	return withParams(c, c.Params().With(modeSetParam, (modes(c)&modes(other)).String()))
}

// widest returns the last of the codecs that is c with at least its modes, or else c.
func widest(c sip.Codec, codecs []sip.Codec) sip.Codec {
	for _, o := range codecs {
		if isAMR(c) && identical(c, o) && modes(o).covers(modes(c)) {
			c = o
		}
	}
	return c
}

// enforcedModes tells the relay how to keep a payload type to what the sender and the receiver take.
func enforcedModes(in, out sip.Codec, sender, receiver []sip.Codec) proxy.Modes {
	returned, _ := closest(in, sender)
	takes := cmp.Or(modes(returned), modes(in))
	if takes&modes(out) == allModes(in) {
		return proxy.Modes{}
	}
	format := formatOf(in)
	return proxy.Modes{
		Receiver: uint16(modes(out)), Sender: uint16(takes),
		Ask:      slices.ContainsFunc(receiver, func(c sip.Codec) bool { return compatible(c, out) && !takes.covers(modes(c)) }),
		Wideband: in.Is("AMR-WB"), OctetAligned: format.octetAligned, Interleaved: format.interleaving != "",
	}
}
