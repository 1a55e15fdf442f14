package proxy

import (
	"slices"
	"testing"

	"github.com/pocedge/pocedge/tbcp"
)

func TestWhatADatagramIsTakenFor(t *testing.T) {
	type port struct {
		kind Kind
		role role
		mux  bool
	}
	rtp, rtcp, muxed := port{kind: RTP}, port{kind: RTP, role: rtcpPort}, port{kind: RTP, mux: true}
	secure, floor, other := port{kind: SecureRTP}, port{kind: Floor}, port{kind: Datagram}
	// As RTCP this has its length right, and as RTP it is a bare header.
	typed := func(second byte) []byte { return []byte{0x80, second, 0, 2, 0, 0, 0, 7, 0, 0, 0, 7} }
	stun := func(first, length byte) []byte { return append([]byte{first, 1, 0, length}, make([]byte, 20)...) }
	for name, c := range map[string]struct {
		port    port
		data    []byte
		class   class
		hasSSRC bool
	}{
		"four bytes":                           {rtp, []byte("ping"), keepAlive, false},
		"five bytes":                           {rtp, []byte("hello"), malformed, false},
		"STUN":                                 {rtp, stun(3, 4), keepAlive, false},
		"STUN of another length":               {rtp, stun(0, 8), malformed, false},
		"no STUN":                              {rtp, stun(4, 4), malformed, false},
		"RTP on the RTCP port":                 {rtcp, typed(97), keepAlive, true},
		"RTP on a floor port":                  {floor, typed(97), keepAlive, true},
		"marked type 71":                       {rtp, typed(199), media, true},
		"a sender report":                      {rtp, typed(200), control, true},
		"an APP":                               {rtp, typed(204), control, true},
		"marked type 77":                       {rtp, typed(205), media, true},
		"below RTCP's range":                   {muxed, typed(191), media, true},
		"the first of RTCP's range":            {muxed, typed(192), control, true},
		"the last of RTCP's range":             {rtcp, typed(223), control, true},
		"above RTCP's range":                   {muxed, typed(224), media, true},
		"feedback on a floor port":             {floor, typed(205), control, true},
		"RTCP of another version":              {secure, []byte{0x40, 201, 0, 1, 0, 0, 0, 7}, opaque, false},
		"RTCP with no sender":                  {rtcp, []byte{0x80, 203, 0, 0, 0, 0, 0, 0}, malformed, false},
		"RTCP that ends in a header":           {rtcp, append(typed(201), 0x80, 203, 0, 0), control, true},
		"RTCP that ends in no RTCP":            {rtcp, append(typed(201), 0x40, 203, 0, 0), malformed, false},
		"RTCP cut short":                       {rtcp, typed(201)[:8], malformed, false},
		"an empty extension":                   {rtp, append([]byte{0x90}, append(typed(97)[1:], 0, 0, 0, 0)...), media, true},
		"SRTCP":                                {secure, append(typed(201), 9, 9), secureControl, true},
		"SRTP cut short":                       {secure, typed(97)[:11], malformed, false},
		"a floor message among SRTP":           {secure, request, control, true},
		"another protocol":                     {other, []byte("any other protocol"), opaque, false},
		"another protocol, too short for RTCP": {other, typed(200)[:7], opaque, false},
		"short STUN":                           {rtp, []byte{0, 1, 0, 0, 0}, malformed, false},
		"another protocol in RTCP":             {other, typed(210), opaque, true},
	} {
		p := packet{data: slices.Clip(slices.Clone(c.data)), role: c.port.role, class: media, hasSSRC: true} // as another line took it
		if p.classify(c.port.kind, c.port.mux); p.class != c.class || p.hasSSRC != c.hasSSRC {
			t.Errorf("%s: class %d, SSRC %t", name, p.class, p.hasSSRC)
		}
	}
}

func TestThePayloadLiesBetweenExtensionAndPadding(t *testing.T) {
	p := packet{data: slices.Concat([]byte{0xb1, 97}, make([]byte, 14), []byte{0, 0, 0, 1, 9, 9, 9, 9}, []byte("voice"), []byte{0, 2})}
	p.classify(RTP, false)
	equal(t, "payload", string(p.data[p.payloadStart:p.payloadEnd]), "voice")
}

func TestAFloorMessageEndsWhereAnotherBegins(t *testing.T) {
	cut := floorMessage(handsetSSRC, tbcp.Taken{URI: "sip:ann@poc.example"})[:16]
	first, rest := cutPart(slices.Concat(idle, cut))
	equal(t, "lengths", [2]int{len(first), len(rest)}, [2]int{len(idle), len(cut)})
}
