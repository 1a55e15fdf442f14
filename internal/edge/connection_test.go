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
	"github.com/pocedge/pocedge/internal/testkit/siptest"
	"github.com/pocedge/pocedge/internal/testkit/testenv"
	"github.com/pocedge/pocedge/proxy"
	"github.com/pocedge/pocedge/sip"
)

func withTCP(c *config.Config) {
	c.Access.SIP = append(c.Access.SIP, sip.Endpoint{Transport: sip.TCP, Addr: netip.MustParseAddrPort(accessNet + "1:0")})
}

// overTCP sends Ann's request over a connection of its own, and returns the line that starts with want.
func (r *rig) overTCP(d *siptest.Dialog, method sip.Method, rest, want string) string {
	dialer := net.Dialer{LocalAddr: &net.TCPAddr{IP: net.ParseIP(accessNet + "2")}}
	conn, err := dialer.Dial("tcp", r.edge.Endpoints(proxy.Access)[1].Addr.String())
	check(r.T, err)
	defer conn.Close()
	check(r.T, conn.SetDeadline(time.Now().Add(testenv.Patience)))
	d.CSeq++
	_, err = fmt.Fprintf(conn, "%s %s SIP/2.0\r\nVia: SIP/2.0/TCP %s;branch=z9hG4bK%d\r\nFrom: %s\r\nTo: %s\r\nCall-ID: %s\r\nCSeq: %[4]d %[1]s\r\n%[8]s",
		method, d.Target, conn.LocalAddr(), d.CSeq, d.Local, d.Remote, d.CallID, strings.ReplaceAll(rest, "HERE", conn.LocalAddr().String()))
	check(r.T, err)
	for lines := bufio.NewScanner(conn); lines.Scan(); {
		if strings.HasPrefix(lines.Text(), want) {
			return lines.Text()
		}
	}
	r.Fatalf("no %q after %s", want, method)
	return ""
}

const noBody = "Content-Length: 0\r\n\r\n"

func TestADialogFollowsItsPeerToANewConnection(t *testing.T) {
	const contact = "Contact: <sip:ann@HERE;transport=tcp>\r\n"
	r := newRig(t, withTCP)
	a := r.handset(ann, 2)
	d, offer := a.NewDialog(ann, factory), a.description
	to := r.overTCP(d, sip.Invite, contact+fmt.Sprintf("Content-Type: application/sdp\r\nContent-Length: %d\r\n\r\n%s", len(offer), offer), "To:")
	r.until("the connection to close", func() bool { return !r.edge.access.agent.Connected(r.edge.find(ann).sessions[0].Leg.Dialog.Flow) })
	_, tag, _ := strings.Cut(to, ">")
	d.Remote.Params = sip.Params(tag)
	r.overTCP(d, sip.Refer, contact+"Refer-To: <"+bob+">\r\n"+noBody, "NOTIFY ")
}

func TestOneRequestOverTCPLeavesADialogOnUDP(t *testing.T) {
	r := newRig(t, withTCP)
	a := r.handset(ann, 2).open()
	r.overTCP(a.dialog, sip.Options, noBody, "SIP/2.0 200")
	equal(t, "the transport", look(r, func() sip.Transport { return a.leg().Dialog.Flow.Transport }), sip.UDP)
}

func TestABindingBehindNATIsOfNoUseOnceItsConnectionHasClosed(t *testing.T) {
	r := newRig(t, withTCP)
	r.overTCP(r.handset(ann, 2).NewDialog(ann, ann), sip.Register, privateContact+"\r\n"+noBody, "SIP/2.0 200")
	r.until("the connection to close", func() bool { return !r.edge.access.agent.Connected(r.edge.find(ann).Bindings[0].Flow) })
	r.party(r.server, bob).invite(ann, focus).Gets(sip.StatusUnavailable).Has("is not registered")
}
