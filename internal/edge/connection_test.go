package edge

import (
	"bufio"
	"fmt"
	"net"
	"net/netip"
	"strings"
	"testing"
	"time"

	"github.com/pocedge/pocedge/internal/config"
	"github.com/pocedge/pocedge/internal/testkit/testenv"
	"github.com/pocedge/pocedge/proxy"
	"github.com/pocedge/pocedge/sip"
)

func TestADialogFollowsItsPeerToANewConnection(t *testing.T) {
	r := newRig(t, func(c *config.Config) {
		c.Access.SIP = append(c.Access.SIP, sip.Endpoint{Transport: sip.TCP, Addr: netip.MustParseAddrPort(accessNet + "1:0")})
	})
	// ask sends a request over a connection of its own, and returns the line that starts with want.
	ask := func(method sip.Method, cseq int, toTag, rest, want string) string {
		dialer := net.Dialer{LocalAddr: &net.TCPAddr{IP: net.ParseIP(accessNet + "2")}}
		conn, err := dialer.Dial("tcp", r.edge.Endpoints(proxy.Access)[1].Addr.String())
		check(t, err)
		defer conn.Close()
		check(t, conn.SetDeadline(time.Now().Add(testenv.Patience)))
		_, err = fmt.Fprintf(conn, "%s %s SIP/2.0\r\nVia: SIP/2.0/TCP %s;branch=z9hG4bK%d\r\nFrom: <%s>;tag=1\r\nTo: <%[2]s>%[6]s\r\nCall-ID: c\r\n"+
			"CSeq: %[4]d %[1]s\r\nContact: <sip:ann@%[3]s;transport=tcp>\r\n%[7]s", method, factory, conn.LocalAddr(), cseq, ann, toTag, rest)
		check(t, err)
		for lines := bufio.NewScanner(conn); lines.Scan(); {
			if strings.HasPrefix(lines.Text(), want) {
				return lines.Text()
			}
		}
		t.Fatalf("no %q after %s", want, method)
		return ""
	}
	offer := r.handset(ann, 2).description
	to := ask(sip.Invite, 1, "", fmt.Sprintf("Content-Type: application/sdp\r\nContent-Length: %d\r\n\r\n%s", len(offer), offer), "To:")
	r.until("the connection to close", func() bool { return !r.edge.access.agent.Connected(r.edge.users[ann].sessions[0].Leg.Dialog.Flow) })
	_, tag, _ := strings.Cut(to, ">")
	ask(sip.Refer, 2, tag, "Refer-To: <"+bob+">\r\nContent-Length: 0\r\n\r\n", "NOTIFY ")
}
