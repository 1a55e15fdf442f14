package controller

import (
	"bytes"
	"encoding/hex"
	"fmt"
	"net/netip"
	"os"
	"os/exec"
	"path/filepath"
	"strings"
	"testing"

	"github.com/pocedge/pocedge/internal/testkit/testenv"
	"github.com/pocedge/pocedge/sip"
	"github.com/pocedge/pocedge/tbcp"
)

// sippLab runs the controller in a namespace, where SIPp can have fixed ports.
type sippLab struct {
	*lab
	host *testenv.Host
}

func newSIPpLab(t *testing.T, config Config) sippLab {
	t.Parallel()
	testenv.NeedProgram(t, "sipp")
	host := testenv.NewHost(t)
	config.Within = host.Do
	config.SIP = []sip.Endpoint{{Transport: sip.UDP, Addr: netip.MustParseAddrPort("127.0.0.1:5070")}}
	return sippLab{startLab(t, config), host}
}

func (l sippLab) sipp(dir string, args ...string) *testenv.Process {
	if l.controller != nil { // one in this process repeats nothing, so SIPp need not know repeats
		args = append(args, "-nr")
	}
	cmd := exec.Command("sipp", append(args, "-i", "127.0.0.1", "-m", "1", "-nostdin")...)
	cmd.Dir = dir
	return l.host.Run(cmd)
}

// play has SIPp signal for a user whose media ports are the test's.
func (l sippLab) play(scenario string, base int, args ...string) (*testenv.Process, *ports) {
	at := func(offset int) string { return fmt.Sprint("127.0.0.1:", base+offset) }
	p := &ports{t: l.t, rtp: l.host.UDP(at(2)), floor: l.host.UDP(at(4)), ssrc: uint32(base)}
	return l.sipp("testdata", append(args, "-sf", scenario, "-p", fmt.Sprint(base), "-mp", fmt.Sprint(base+10),
		"-key", "rtp", port(p.rtp), "-key", "floor", port(p.floor))...), p
}

// locate learns the controller's ports for p from the first floor message sent to it.
func (l sippLab) locate(p *ports) {
	for _, d := range l.captured() {
		if d.Kind == Floor && d.To.String() == p.floor.LocalAddr().String() {
			p.farFloor, p.farRTP = d.From, netip.AddrPortFrom(d.From.Addr(), d.From.Port()-2)
		}
	}
}

func (l *lab) captured() []Datagram {
	l.mu.Lock()
	defer l.mu.Unlock()
	return l.capture
}

// decodeSent has tshark read what the controller sent of one kind, and find no fault in it.
func (l *lab) decodeSent(kind Protocol, as string, fields ...string) (lines []string) {
	var payloads [][]byte
	for _, d := range l.captured() {
		if d.Sent && d.Kind == kind {
			payloads = append(payloads, d.Data)
		}
	}
	for i, packet := range testenv.Decode(l.t, as, payloads, append(fields, "_ws.expert.message", "_ws.malformed")...) {
		if fault := packet["_ws.expert.message"] + packet["_ws.malformed"]; fault != "" {
			l.t.Errorf("tshark says %q of %q", fault, payloads[i])
		}
		var values []string
		for _, field := range fields {
			values = append(values, packet[field])
		}
		lines = append(lines, strings.Join(strings.Fields(strings.Join(values, " ")), " "))
	}
	return lines
}

func TestSIPpAtBothEndsAndTsharkAgree(t *testing.T) {
	config := longTimers()
	config.Edge, config.Priority = "sip:127.0.0.1:6000", tbcp.PriorityPreemptive
	l := newSIPpLab(t, config)
	callee, bob := l.play("callee.xml", 6000)
	callee.AwaitPort(6000)
	caller, ann := l.play("caller.xml", 7000, "127.0.0.1:5070")
	ann.gets(tbcp.TypeGranted)
	bob.gets(tbcp.TypeTaken)
	l.locate(ann)
	l.locate(bob)

	// Requests as bytes, so that they owe nothing to our encoder.
	raw := func(p *ports, text string) {
		data, err := hex.DecodeString(strings.ReplaceAll(text, " ", ""))
		p.write(p.floor, p.farFloor, data, err)
	}
	raw(bob, "80cc0003 11223344 506f4331 66020003") // Request, pre-emptive
	ann.gets(tbcp.TypeRevoke)
	raw(ann, "84cc0003 55667788 506f4331 00008000") // Release, number ignored
	bob.gets(tbcp.TypeQueueResponse, tbcp.TypeGranted)
	raw(bob, "84cc0003 11223344 506f4331 04d20000") // Release 1234
	bob.speak(8, 1234)
	ann.hears(bob, 8, 1234)
	ann.gets(tbcp.TypeTaken, tbcp.TypeIdle)
	testenv.Eventually(t, "the caller's ACK", func() bool {
		for _, d := range l.captured() {
			if !d.Sent && bytes.HasPrefix(d.Data, []byte("ACK ")) {
				return true
			}
		}
		return false
	})
	l.controller.Close()
	must(t, caller.Wait())
	must(t, callee.Wait())

	const poc = "rtcp.app.poc1."
	equal(t, "floor messages", l.decodeSent(Floor, "rtcp", "rtcp.length_check", "rtcp.app.subtype", poc+"stt", poc+"ssrc.granted",
		poc+"sip.uri", poc+"disp.name", poc+"participants", poc+"qsresp.priority", poc+"qsresp.position", poc+"reason.code"), []string{
		"1 1 3600 1",
		"1 2 4294967295 sip:ann@poc.example Ann 2",
		"1 9 3 1",
		"1 6 4",
		"1 1 3600 2",
		"1 2 287454020 sip:bob@poc.example Bob 2",
		"1 5", "1 5",
	})
	equal(t, "RTP", l.decodeSent(RTP, "rtp", "rtp.p_type", "rtp.seq", "rtp.ssrc"), []string{"8 1234 0x00001770"})
	messages := map[string]bool{}
	for _, line := range l.decodeSent(SIP, "sip", "sip.Status-Code", "sip.CSeq.method", "sdp.media.media", "sdp.media.proto") {
		messages[line] = true
	}
	equal(t, "SIP", messages, map[string]bool{
		"INVITE audio,application RTP/AVP,udp": true, "100 INVITE": true, "180 INVITE": true,
		"200 INVITE audio,application RTP/AVP,udp": true, "ACK": true, "BYE": true,
	})
}

// SIPp's own uac_pcap scenario is a plain phone that plays a G.711 capture.
func TestSIPpAsAPlainPhoneIsHeard(t *testing.T) {
	const captures = "/usr/share/sip-tester"
	if _, err := os.Stat(captures); err != nil {
		testenv.Missing(t, "needs SIPp's captures in %s", captures)
	}
	config := longTimers()
	config.Edge = "sip:127.0.0.1:6000"
	l := newSIPpLab(t, config)
	dir := t.TempDir()
	must(t, os.Symlink(captures, filepath.Join(dir, "pcap")))
	listener := l.sipp(dir, "-sf", plainCallee(t), "-p", "6000", "-mp", "6010")
	listener.AwaitPort(6000)
	must(t, l.sipp(dir, "-sn", "uac_pcap", "-s", "bob", "-p", "7000", "-mp", "7010", "127.0.0.1:5070").Wait())
	must(t, listener.Wait())
	l.awaitEmpty()

	var spoken, relayed [][]byte
	for _, d := range l.captured() {
		switch {
		case d.Kind != RTP || d.Data[1]&^markerBit != 8:
		case d.Sent:
			relayed = append(relayed, d.Data)
		default:
			spoken = append(spoken, d.Data)
		}
	}
	const leadingSilence = 28 // packets
	if len(spoken) <= leadingSilence {
		t.Fatalf("SIPp sent only %d packets", len(spoken))
	}
	equal(t, "relayed", relayed, spoken[leadingSilence:])
}

// plainCallee is SIPp's own uas scenario, answering with A-law.
func plainCallee(t *testing.T) string {
	scenario, _ := exec.Command("sipp", "-sd", "uas").Output() // it exits with 99 after printing
	path := filepath.Join(t.TempDir(), "uas.xml")
	changes := strings.NewReplacer("RTP/AVP 0", "RTP/AVP 8", "0 PCMU", "8 PCMA", `<timewait milliseconds="4000"/>`, "")
	must(t, os.WriteFile(path, []byte(changes.Replace(string(scenario))), 0o600))
	return path
}
