// Package capture writes datagrams that a program saw on its sockets as a file
// that Wireshark opens.
package capture

import (
	"bytes"
	"net/netip"
	"time"

	"github.com/gopacket/gopacket"
	"github.com/gopacket/gopacket/layers"
	"github.com/gopacket/gopacket/pcapgo"
)

// Datagram is one UDP packet.
type Datagram struct {
	At       time.Time
	From, To netip.AddrPort
	Payload  []byte
}

// Marshal returns a pcap file in which each datagram has IP and UDP headers made for it.
func Marshal(datagrams []Datagram) ([]byte, error) {
	var file bytes.Buffer
	writer := pcapgo.NewWriter(&file)
	if err := writer.WriteFileHeader(1<<17, layers.LinkTypeRaw); err != nil {
		return nil, err
	}
	for _, d := range datagrams {
		packet, err := d.packet()
		if err != nil {
			return nil, err
		}
		info := gopacket.CaptureInfo{Timestamp: d.At, CaptureLength: len(packet), Length: len(packet)}
		if err := writer.WritePacket(info, packet); err != nil {
			return nil, err
		}
	}
	return file.Bytes(), nil
}

func (d Datagram) packet() ([]byte, error) {
	var ip interface {
		gopacket.NetworkLayer
		gopacket.SerializableLayer
	}
	from, to := d.From.Addr().Unmap(), d.To.Addr().Unmap()
	if from.Is4() {
		ip = &layers.IPv4{Version: 4, TTL: 64, Protocol: layers.IPProtocolUDP, SrcIP: from.AsSlice(), DstIP: to.AsSlice()}
	} else {
		ip = &layers.IPv6{Version: 6, HopLimit: 64, NextHeader: layers.IPProtocolUDP, SrcIP: from.AsSlice(), DstIP: to.AsSlice()}
	}
	udp := &layers.UDP{SrcPort: layers.UDPPort(d.From.Port()), DstPort: layers.UDPPort(d.To.Port())}
	if err := udp.SetNetworkLayerForChecksum(ip); err != nil {
		return nil, err
	}
	buffer := gopacket.NewSerializeBuffer()
	options := gopacket.SerializeOptions{FixLengths: true, ComputeChecksums: true}
	err := gopacket.SerializeLayers(buffer, options, ip, udp, gopacket.Payload(d.Payload))
	return buffer.Bytes(), err
}
