package legtest

import (
	"fmt"
	"net/netip"
	"slices"
	"strconv"

	"github.com/pocedge/pocedge/internal/edge/leg"
	"github.com/pocedge/pocedge/sip"
)

// peerNames have the addresses from 192.0.2.1 on, in this order.
var peerNames = []string{"peer", "handset", "phone", "tablet", "server", "backup", "third"}

var edgeAddr = netip.MustParseAddr("198.51.100.1")

// FlowTo returns the way to a peer.
func FlowTo(name string) sip.Flow {
	addr := netip.AddrFrom4([4]byte{192, 0, 2, byte(1 + slices.Index(peerNames, name))})
	return sip.Flow{Transport: sip.UDP, Local: netip.AddrPortFrom(edgeAddr, 5060), Remote: netip.AddrPortFrom(addr, 5060)}
}

// NameOf returns the name of the peer at an address.
func NameOf(addr netip.Addr) string {
	if i := slices.IndexFunc(peerNames, func(name string) bool { return FlowTo(name).Remote.Addr() == addr }); i >= 0 {
		return peerNames[i]
	}
	return "nobody"
}

// peer is what one far end remembers.
type peer struct {
	name    string
	flow    sip.Flow
	cseq    uint32
	dialogs []*dialog // since its latest first INVITE, whichever way that went
	clients []*client
	servers []*server
}

type dialog struct {
	id    sip.DialogID // as the edge has it
	rseqs []string     // of the edge's reliable responses
}

// client is a request of the edge's that waits for its final response.
type client struct {
	leg.Send
	early map[string]*sip.Dialog // by the fork's tag
}

// server is a request of the peer's.
type server struct {
	in              *leg.Inbound
	tag             string // of the next response
	answered        bool
	onCancel, onAck *leg.Machine
}

func (s *Stage) peerAt(flow sip.Flow) *peer {
	i := slices.Index(peerNames, NameOf(flow.Remote.Addr()))
	if i < 0 {
		s.t.Fatalf("no peer is at %v", flow.Remote)
	}
	return s.peers[i]
}

// join returns the dialog with this identifier, which may be new to the peer.
func (p *peer) join(id sip.DialogID) *dialog {
	if p.index(id) < 0 {
		p.dialogs = append(p.dialogs, &dialog{id: id})
	}
	return p.dialogs[p.index(id)]
}

func (p *peer) index(id sip.DialogID) int {
	return slices.IndexFunc(p.dialogs, func(d *dialog) bool { return d.id == id })
}

// label names the peer in one of its dialogs, which may be of an earlier call.
func (p *peer) label(id sip.DialogID) string {
	if i := p.index(id); i >= 0 || p.dialogs == nil {
		return numbered(p.name, max(i+1, 1))
	}
	return p.name + "/past"
}

// Label names the peer of a dialog as scripts do.
func (s *Stage) Label(d *sip.Dialog) string { return s.peerAt(d.Flow).label(d.ID()) }

func numbered(name string, n int) string {
	if n == 1 {
		return name
	}
	return name + "/" + strconv.Itoa(n)
}

func forkTag(n int) string { return fmt.Sprint("fork", n) }

// dialogOf is sip.ClientTx.Dialog and EarlyDialog.
func (c *client) dialogOf(res *sip.Response) *sip.Dialog {
	r, tag := c.Request, res.To.Tag()
	d := &sip.Dialog{CallID: r.CallID, Local: r.From, Remote: res.To, LocalCSeq: r.CSeq, Contact: r.Contact, Target: r.URI, Flow: r.Flow, Pinned: r.Pinned}
	d.Retarget(&res.Message)
	switch early := c.early[tag]; {
	case early == nil:
		c.early[tag] = d
	case res.Status.Final():
		d.LocalCSeq = early.LocalCSeq
	default:
		return early
	}
	return d
}

// last returns the latest of some transactions that fits, or nil.
func last[T any](all []*T, fits func(*T) bool) *T {
	for _, one := range slices.Backward(all) {
		if fits(one) {
			return one
		}
	}
	return nil
}
