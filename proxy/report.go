package proxy

import (
	"encoding/binary"

	"github.com/pion/rtcp"
)

// Offsets in RTCP packets (RFC 3550 section 6.4, RFC 4585 section 6.2.1). Reports are corrected in
// place, so that whatever else they carry stays as it was.
const (
	senderPackets = 20
	senderOctets  = 24
	senderEnd     = 28

	blockFraction = 4
	blockHighest  = 8
	blockSize     = 24

	nackSource = 8
	nackFirst  = 12
	nackSize   = 4
)

type reportKey struct{ reporter, talker uint32 }

type lastReport struct{ lost, leftOut uint32 }

// correctReports makes the RTCP that travels with f agree with what each end sent and received (RFC 3550 section 7.2).
func (f *flow) correctReports(data []byte) {
	for part, rest := cutRTCP(data); part != nil; part, rest = cutRTCP(rest) {
		var header rtcp.Header
		if len(part) < rtcpSenderEnd || header.Unmarshal(part) != nil {
			continue
		}
		sender := binary.BigEndian.Uint32(part[rtcpHeaderSize:])
		switch {
		case header.Type == rtcp.TypeSenderReport && len(part) >= senderEnd:
			talker := f.talkers.peek(sender)
			reduce(part[senderPackets:], talker.Packets)
			reduce(part[senderOctets:], talker.Octets)
			f.reverse.correctBlocks(sender, part[senderEnd:], header.Count)
		case header.Type == rtcp.TypeReceiverReport:
			f.reverse.correctBlocks(sender, part[rtcpSenderEnd:], header.Count)
		case header.Type == rtcp.TypeTransportSpecificFeedback && header.Count == rtcp.FormatTLN && len(part) >= nackFirst:
			f.reverse.correctNACK(part)
		}
	}
}

// reduce stops at zero, since the edge may have counted packets that left the sender after its report did.
func reduce(field []byte, by uint32) {
	count := binary.BigEndian.Uint32(field)
	if int32(by) > 0 { // repacking can add octets
		by = min(by, count)
	}
	binary.BigEndian.PutUint32(field, count-by)
}

// correctBlocks turns a receiver's figures for f back into the sender's numbers. What was left out counts as
// received: the highest number rises by it, the total lost stays, and the fraction lost is of more packets.
func (f *flow) correctBlocks(reporter uint32, blocks []byte, count uint8) {
	for ; count > 0 && len(blocks) >= blockSize; count, blocks = count-1, blocks[blockSize:] {
		var report rtcp.ReceptionReport
		if report.Unmarshal(blocks) != nil {
			return
		}
		f.observeReport(&report)
		key := reportKey{reporter, report.SSRC}
		before, current := f.reports[key], lastReport{report.TotalLost, f.talkers.peek(report.SSRC).Packets}
		if current != before {
			f.reports = remember(f.reports, key, current)
		}
		binary.BigEndian.PutUint32(blocks[blockHighest:], report.LastSequenceNumber+current.leftOut)

		lost := int64(int32((current.lost-before.lost)<<8) >> 8) // the total is signed, in 24 bits
		if leftOut := int64(current.leftOut - before.leftOut); leftOut > 0 && lost > 0 && report.FractionLost > 0 {
			expected := lost * 256 / int64(report.FractionLost)
			blocks[blockFraction] = uint8(max(1, lost*256/(expected+leftOut)))
		}
	}
}

func (f *flow) correctNACK(part []byte) {
	shift := uint16(f.talkers.peek(binary.BigEndian.Uint32(part[nackSource:])).Packets)
	for items := part[nackFirst:]; len(items) >= nackSize; items = items[nackSize:] {
		binary.BigEndian.PutUint16(items, binary.BigEndian.Uint16(items)+shift)
	}
}
