package hep

import (
	"bytes"
	"fmt"
	"net/netip"
	"os"
	"os/exec"
	"path/filepath"
	"strings"
	"syscall"
	"testing"

	"github.com/pion/rtcp"

	"github.com/pocedge/pocedge/internal/config"
	"github.com/pocedge/pocedge/internal/observe/event"
	"github.com/pocedge/pocedge/internal/testkit/siptest"
	"github.com/pocedge/pocedge/internal/testkit/testenv"
	"github.com/pocedge/pocedge/sip"
)

const register = "REGISTER sip:poc.example SIP/2.0\r\nVia: SIP/2.0/UDP 192.0.2.2;branch=z9hG4bK1\r\nFrom: <sip:ann@poc.example>;tag=1\r\n" +
	"To: <sip:ann@poc.example>\r\nCall-ID: c1\r\nCSeq: 1 REGISTER\r\nAuthorization: Digest response=\"5ec2e7\"\r\nContent-Length: 0\r\n\r\n"

var (
	at   = netip.MustParseAddrPort
	flow = sip.Flow{Transport: sip.UDP, Local: at("192.0.2.1:5060"), Remote: at("192.0.2.2:40000")}
)

func must(t *testing.T, err error) {
	t.Helper()
	if err != nil {
		t.Fatal(err)
	}
}

// exportToKamailio returns once Kamailio has decoded a REGISTER.
func exportToKamailio(t *testing.T, chunks string) (*Exporter, *testenv.Process) {
	host, dir := testenv.NewHost(t), t.TempDir()
	cmd := exec.Command(testenv.NeedProgram(t, "kamailio"), "-DD", "-E", "-f", "testdata/kamailio.cfg", "-Y", dir, "-m", "16",
		"-l", "udp:127.0.0.1:9060", "-A", fmt.Sprintf(`DATABASE="text://%s"`, dir), "-A", "CHUNKS="+chunks)
	cmd.SysProcAttr = &syscall.SysProcAttr{Cloneflags: syscall.CLONE_NEWPID} // so that its workers die with it
	kamailio := host.Run(cmd)
	var x *Exporter
	must(t, host.Do(func() (err error) {
		x, err = Open(config.HEP{Collector: at("127.0.0.1:9060"), ID: 2001})
		return err
	}))
	t.Cleanup(x.Close)
	testenv.Eventually(t, "Kamailio to start", func() bool {
		x.Observe(event.Message{Flow: flow, Data: []byte(register)})
		return kamailio.Exited() || strings.Contains(kamailio.Output(), "<script>")
	})
	return x, kamailio
}

func TestKamailioDecodesSIP(t *testing.T) {
	x, kamailio := exportToKamailio(t, "0")
	kamailio.Await(`request: REGISTER c1 udp 192.0.2.2 40000 Digest response="xxxxxx"`)
	x.Observe(event.Message{Flow: sip.Flow{Transport: sip.TLS, Local: at("[2001:db8::1]:5061"), Remote: at("[2001:db8::2]:40000")}, Sent: true, Data: []byte(register)})
	kamailio.Await("request: REGISTER c1 tcp 2001:db8::1 5061")
}

func TestKamailioDecodesRTCP(t *testing.T) {
	x, kamailio := exportToKamailio(t, "1")
	compound, err := rtcp.Marshal([]rtcp.Packet{
		&rtcp.SenderReport{SSRC: 1, NTPTime: 2<<32 | 3, RTPTime: 4, PacketCount: 5, OctetCount: 6, Reports: []rtcp.ReceptionReport{
			{SSRC: 7, FractionLost: 8, TotalLost: 9, LastSequenceNumber: 10, Jitter: 11, LastSenderReport: 12, Delay: 13},
		}},
		rtcp.NewCNAMESourceDescription(1, "ann"),
	})
	must(t, err)
	x.Observe(event.RTCP{From: flow.Remote, To: flow.Local, CallID: "c1", Data: compound})
	kamailio.Await(`to=192.0.2.1:5060 protocol=5 agent=2001 correlation=c1 payload={"sender_information":{"ntp_timestamp_sec":2,"ntp_timestamp_usec":3,` +
		`"rtp_timestamp":4,"packets":5,"octets":6},"ssrc":1,"type":200,"report_count":1,"report_blocks":[{"source_ssrc":7,"fraction_lost":8,` +
		`"packets_lost":9,"highest_seq_no":10,"ia_jitter":11,"lsr":12,"dlsr":13}]}`)
}

func TestThePasswordIsSentAndWhatCannotBeIsCounted(t *testing.T) {
	collector, password := siptest.Listen(t, "127.0.0.1"), filepath.Join(t.TempDir(), "password")
	must(t, os.WriteFile(password, []byte("homer\r\n"), 0o600))
	x, err := Open(config.HEP{Collector: at(collector.LocalAddr().String()), PasswordFile: password})
	must(t, err)
	defer x.Close()
	x.Observe(event.Message{Flow: flow, Data: make([]byte, 65535)})
	x.Observe(event.Message{Flow: flow, Data: []byte(register)})
	testenv.Eventually(t, "one sent and one dropped", func() bool { return fmt.Sprint(x.Counts()) == "1 1" })
	packet := make([]byte, 2048)
	n, err := collector.Read(packet)
	if must(t, err); !bytes.Contains(packet[:n], []byte("\x00\x00\x00\x0e\x00\x0bhomer\x00")) {
		t.Errorf("no password chunk in %q", packet[:n])
	}
}
