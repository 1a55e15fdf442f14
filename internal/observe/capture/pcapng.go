package capture

import (
	"io"

	"github.com/gopacket/gopacket"
	"github.com/gopacket/gopacket/layers"
	"github.com/gopacket/gopacket/pcapgo"
)

// maxPayload is the most that UDP carries over IPv4.
const maxPayload = 65507

// Stream writes datagrams as pcapng, each at once, so that the file is whole whenever the writer stops.
type Stream struct{ writer *pcapgo.NgWriter }

// NewStream writes the file's header.
func NewStream(out io.Writer) (*Stream, error) {
	device := pcapgo.NgInterface{Name: "pocedge", LinkType: layers.LinkTypeRaw, TimestampResolution: 9}
	writer, err := pcapgo.NewNgWriterInterface(out, device, pcapgo.NgWriterOptions{SectionInfo: pcapgo.NgSectionInfo{Application: "pocedge"}})
	if err != nil {
		return nil, err
	}
	return &Stream{writer}, writer.Flush()
}

// Write adds a datagram with a comment. If its payload is cut short, length is the whole one's.
func (s *Stream) Write(d Datagram, length int, comment string) error {
	length = max(length, len(d.Payload))
	d.Payload = d.Payload[:min(len(d.Payload), maxPayload)]
	missing := min(length, maxPayload) - len(d.Payload)
	d.Payload = append(d.Payload[:len(d.Payload):len(d.Payload)], make([]byte, missing)...) // for the headers' lengths
	packet, err := d.packet()
	if err != nil {
		return err
	}
	info := gopacket.CaptureInfo{Timestamp: d.At, CaptureLength: len(packet) - missing, Length: len(packet)}
	if err := s.writer.WritePacketWithOptions(info, packet[:info.CaptureLength], pcapgo.NgPacketOptions{Comments: []string{comment}}); err != nil {
		return err
	}
	return s.writer.Flush()
}
