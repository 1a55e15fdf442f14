package proxy

import (
	"bytes"
	"slices"
	"testing"

	"github.com/pion/rtcp"

	"github.com/pocedge/pocedge/bpf"
)

// filtered is a flow that is its own reverse, and has left out 8 packets of the server's.
func filtered() *flow {
	f := &flow{bridge: &Bridge{relay: &Relay{}}, talkers: talkers{state: &bpf.State{}}}
	f.reverse = f
	*f.talkers.get(serverSSRC) = bpf.Talker{SSRC: serverSSRC, Packets: 8, Octets: 80}
	return f
}

func TestWhichReportsAreCorrected(t *testing.T) {
	sent := func(packets, octets uint32) []byte {
		return compound(&rtcp.SenderReport{SSRC: serverSSRC, PacketCount: packets, OctetCount: octets})
	}
	block := rtcp.ReceptionReport{SSRC: serverSSRC}
	received := compound(&rtcp.ReceiverReport{Reports: []rtcp.ReceptionReport{block}})
	nack := compound(&rtcp.TransportLayerNack{MediaSSRC: serverSSRC, Nacks: []rtcp.NackPair{{PacketID: 1}}})
	// as gives a packet another count and type, and cuts it to a number of words.
	as := func(data []byte, count, packetType byte, words int) []byte {
		return append([]byte{0x80 | count, packetType, 0, byte(words - 1)}, data[4:4*words]...)
	}
	for name, c := range map[string]struct{ data, want []byte }{
		"a report that packets overtook":     {sent(5, 50), sent(0, 0)},
		"after a bare header":                {slices.Concat(as(nack, 0, 203, 1), sent(9, 90)), slices.Concat(as(nack, 0, 203, 1), sent(1, 10))},
		"a short sender report":              {data: as(sent(9, 90), 0, 200, 6)},
		"a block that is not counted":        {data: as(received, 0, 201, 8)},
		"a second block that is not counted": {data: as(compound(&rtcp.ReceiverReport{Reports: []rtcp.ReceptionReport{{}, block}}), 1, 201, 14)},
		"a block that is cut short":          {data: as(received, 1, 201, 7)},
		"another type":                       {data: as(received, 1, 207, 8)},
		"other transport feedback":           {data: as(nack, 3, 205, 4)},
		"a picture loss":                     {data: as(nack, 1, 206, 4)},
		"a short NACK":                       {data: as(nack, 1, 205, 2)},
	} {
		got := slices.Clip(slices.Clone(c.data))
		if filtered().correctReports(got); c.want == nil && !bytes.Equal(got, c.data) || c.want != nil && !bytes.Equal(got, c.want) {
			t.Errorf("%s: %x became %x", name, c.data, got)
		}
	}
}

func TestTheFractionLostIsOfThePacketsSinceTheLastReport(t *testing.T) {
	f := filtered()
	for i, step := range []struct {
		leftOut, lost  uint32 // in all
		fraction, want uint8
	}{
		{8, 2, 64, 32},   // 2 of 8 are 2 of 16
		{12, 4, 128, 64}, // 2 of 4 are 2 of 8
		{12, 5, 100, 100},
		{20, 5, 9, 9},
		{30, 6, 0, 0},
		{9000, 7, 64, 1}, // some loss never reads as none
		{9000, 207, 100, 100},
	} {
		f.talkers.get(serverSSRC).Packets = step.leftOut
		data := compound(&rtcp.ReceiverReport{Reports: []rtcp.ReceptionReport{{SSRC: serverSSRC, TotalLost: step.lost, FractionLost: step.fraction}}})
		f.correctReports(data)
		var got rtcp.ReceiverReport
		if must(t, got.Unmarshal(data)); got.Reports[0].FractionLost != step.want {
			t.Errorf("report %d: fraction %d, want %d", i+1, got.Reports[0].FractionLost, step.want)
		}
	}
}
