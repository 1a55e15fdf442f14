package hep

import (
	"encoding/binary"
	"encoding/json"

	"github.com/pion/rtcp"
)

// report is a sender or receiver report in the JSON that Homer draws its charts from.
type report struct {
	Sender sender          `json:"sender_information"`
	SSRC   uint32          `json:"ssrc"`
	Type   rtcp.PacketType `json:"type"`
	Count  int             `json:"report_count"`
	Blocks []block         `json:"report_blocks"`
}

type sender struct {
	Seconds  uint32 `json:"ntp_timestamp_sec"`
	Fraction uint32 `json:"ntp_timestamp_usec"` // other agents put NTP's fraction here, whatever the name says
	RTPTime  uint32 `json:"rtp_timestamp"`
	Packets  uint32 `json:"packets"`
	Octets   uint32 `json:"octets"`
}

// block has the fields of rtcp.ReceptionReport.
type block struct {
	SSRC               uint32 `json:"source_ssrc"`
	FractionLost       uint8  `json:"fraction_lost"`
	TotalLost          uint32 `json:"packets_lost"`
	LastSequenceNumber uint32 `json:"highest_seq_no"`
	Jitter             uint32 `json:"ia_jitter"`
	LastSenderReport   uint32 `json:"lsr"`
	Delay              uint32 `json:"dlsr"`
}

// reportJSON returns the report that leads a compound packet (RFC 3550 section 6.1), or nil.
func reportJSON(compound []byte) []byte {
	if len(compound) < 4 {
		return nil
	}
	first := compound[:min(len(compound), 4+4*int(binary.BigEndian.Uint16(compound[2:])))]
	r := report{Blocks: []block{}}
	var sr rtcp.SenderReport
	var rr rtcp.ReceiverReport
	switch {
	case sr.Unmarshal(first) == nil:
		r.Type, r.SSRC, rr.Reports = rtcp.TypeSenderReport, sr.SSRC, sr.Reports
		r.Sender = sender{uint32(sr.NTPTime >> 32), uint32(sr.NTPTime), sr.RTPTime, sr.PacketCount, sr.OctetCount}
	case rr.Unmarshal(first) == nil:
		r.Type, r.SSRC = rtcp.TypeReceiverReport, rr.SSRC
	default:
		return nil
	}
	for _, reception := range rr.Reports {
		r.Blocks = append(r.Blocks, block(reception))
	}
	r.Count = len(r.Blocks)
	encoded, _ := json.Marshal(r) // numbers cannot fail
	return encoded
}
