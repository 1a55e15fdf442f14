package negotiate

import (
	"cmp"
	"strconv"
	"strings"

	"github.com/pocedge/pocedge/sip"
)

// fallback is a parameter that both ends must use at this value once either has named it.
type fallback struct{ name, value string }

// The fallbacks of RFC 3952 section 5 and RFC 7261, by codec name in lower case.
var fallbacks = map[string]fallback{"ilbc": {"mode", "30"}, "g729": {"annexb", "no"}, "g723": {"annexa", "no"}}

// withFallback returns c at the value that no peer can refuse.
func withFallback(c sip.Codec) sip.Codec {
	if f, ok := fallbacks[strings.ToLower(c.Name)]; ok {
		return withParams(c, c.Params().With(f.name, f.value))
	}
	return c
}

// isFallback also knows that iLBC without a mode has frames of 30 ms.
func isFallback(c sip.Codec) bool {
	f, ok := fallbacks[strings.ToLower(c.Name)]
	return ok && (strings.EqualFold(c.Params().Get(f.name), f.value) || c.Is("iLBC") && !c.Params().Has(f.name))
}

const profileLevelParam = "profile-level-id"

// profileLevel splits H.264's parameter into its three bytes, in hexadecimal (RFC 6184 section 8.1).
func profileLevel(c sip.Codec) (profile, constraints, level string) {
	id := strings.ToLower(c.Params().Get(profileLevelParam))
	if len(id) != 6 {
		id = "42000a" // Baseline at level 1
	}
	return id[:2], id[2:4], id[4:]
}

func sameH264(a, b sip.Codec) bool {
	mode := func(c sip.Codec) string { return cmp.Or(c.Params().Get("packetization-mode"), "0") }
	profileA, _, _ := profileLevel(a)
	profileB, _, _ := profileLevel(b)
	return mode(a) == mode(b) && profileA == profileB
}

// limited returns c with the limits that a receiver sets for whoever sends to it.
func limited(c, receiver sip.Codec) sip.Codec {
	asked := receiver.Params()
	set := func(name, value string) {
		if c.Params().Get(name) != value {
			c = withParams(c, c.Params().With(name, value))
		}
	}
	switch {
	case isAMR(c):
		c = narrowed(c, receiver)
		if asked.Get("mode-change-period") == "2" {
			set("mode-change-period", "2")
		}
		if asked.Get("mode-change-neighbor") == "1" {
			set("mode-change-neighbor", "1")
		}
	case c.Is("opus"):
		for _, name := range []string{"maxaveragebitrate", "maxplaybackrate"} {
			if limit := asked.Get(name); number(limit) > 0 && (!c.Params().Has(name) || number(limit) < number(c.Params().Get(name))) {
				set(name, limit)
			}
		}
	case c.Is("H264") && asked.Has(profileLevelParam):
		profile, constraints, level := profileLevel(c)
		if _, _, limit := profileLevel(receiver); limit < level {
			set(profileLevelParam, profile+constraints+limit)
		}
	}
	return c
}

// number is zero for what is not one.
func number(text string) int {
	n, _ := strconv.Atoi(strings.TrimSpace(text))
	return n
}
