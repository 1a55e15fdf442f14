// Package crowd plays many handsets, or many controlling servers, from one socket. It knows just
// enough SIP to make and take calls, so that it costs far less than the edge that it loads.
package crowd

import (
	"bytes"
	"context"
	"errors"
	"fmt"
	"net/netip"
	"strings"
	"sync"
	"sync/atomic"
	"time"

	"golang.org/x/sync/errgroup"

	"github.com/pocedge/pocedge/sip"
)

// Party is one side of a benchmark's calls. It accepts every request, and every Connect.
type Party struct {
	sip, floor socket
	mediaPort  uint16
	behindNAT  atomic.Bool
	reading    sync.WaitGroup
	group      atomic.Pointer[GroupCall]
	watcher    atomic.Pointer[func(netip.Addr, bool)]

	mu      sync.Mutex
	answers map[string]chan *sip.Response // by Call-ID and CSeq
	heard   map[arrival]chan time.Time
}

// Listen opens a party's sockets on the calling thread. On 0.0.0.0 it speaks for every address of
// the host. The media port is only named in SDP; the other ports may be 0.
func Listen(address netip.AddrPort, mediaPort, floorPort uint16) (*Party, error) {
	return newParty(listen, address, mediaPort, floorPort)
}

// ListenForBursts is Listen on 0.0.0.0 for a party that costs less in a burst, but hears each message
// up to a millisecond late. It needs root.
func ListenForBursts(sipPort, mediaPort, floorPort uint16) (*Party, error) {
	return newParty(listenPolled, netip.AddrPortFrom(netip.IPv4Unspecified(), sipPort), mediaPort, floorPort)
}

func newParty(listen func(netip.AddrPort) (socket, error), address netip.AddrPort, mediaPort, floorPort uint16) (p *Party, err error) {
	p = &Party{mediaPort: mediaPort, answers: map[string]chan *sip.Response{}, heard: map[arrival]chan time.Time{}}
	if p.sip, err = listen(address); err != nil {
		return nil, err
	}
	if p.floor, err = listen(netip.AddrPortFrom(address.Addr(), floorPort)); err != nil {
		return nil, errors.Join(err, p.sip.Close())
	}
	p.reading.Go(func() { p.sip.serve(p.takeSIP) })
	p.reading.Go(func() { p.floor.serve(p.takeFloor) })
	return p, nil
}

// Addr is where the party takes SIP.
func (p *Party) Addr() netip.AddrPort { return p.sip.local }

// Close frees the sockets, and leaves the calls as they are.
func (p *Party) Close() error {
	defer p.reading.Wait()
	return errors.Join(p.sip.Close(), p.floor.Close())
}

// HideBehindNAT has the party write a private address in its messages, in place of the one that they come from.
func (p *Party) HideBehindNAT() { p.behindNAT.Store(true) }

func (p *Party) shown(local netip.Addr) netip.Addr {
	if p.behindNAT.Load() {
		return netip.AddrFrom4([4]byte{192, 168, 1, 2})
	}
	return local
}

// Watch has f called when one of the party's addresses is brought into a call, by INVITE or
// Connect, and when it is put out of one, by BYE or Disconnect.
func (p *Party) Watch(f func(local netip.Addr, joined bool)) { p.watcher.Store(&f) }

func (p *Party) tell(local netip.Addr, joined bool) {
	if f := p.watcher.Load(); f != nil {
		(*f)(local, joined)
	}
}

func (p *Party) takeSIP(data []byte, local netip.Addr, peer netip.AddrPort) {
	if call := p.group.Load(); call != nil && call.take(data) {
		return
	}
	request, response, err := sip.Parse(bytes.Clone(data))
	switch {
	case err != nil: // a keep-alive, or nothing that could be answered
	case response != nil && response.Status.Final():
		p.takeResponse(response, local, peer)
	case request != nil && request.Method != sip.Ack:
		p.accept(request, data, local, peer)
	}
}

func (p *Party) accept(request *sip.Request, data []byte, local netip.Addr, peer netip.AddrPort) {
	to, body := request.To, ""
	if !request.InDialog() {
		to.Params = to.Params.With("tag", "crowd")
	}
	if request.Method == sip.Invite {
		body = description(p.shown(local), p.mediaPort, p.floor.local.Port())
	}
	if request.Method == sip.Invite || request.Method == sip.Bye {
		p.tell(local, request.Method == sip.Invite)
	}
	text := fmt.Sprintf("SIP/2.0 200 OK\r\n%sFrom: %s\r\nTo: %s\r\nCall-ID: %s\r\nCSeq: %d %s\r\n%s",
		lines(data, "Via:", "Record-Route:"), request.From, to, request.CallID, request.CSeq, request.Method, p.tail(local, body))
	_ = p.sip.send([]byte(text), local, peer) // the peer will ask again
}

// tail is the end of any message: the Contact and the body.
func (p *Party) tail(local netip.Addr, body string) string {
	contentType := ""
	if body != "" {
		contentType = "Content-Type: application/sdp\r\n"
	}
	return fmt.Sprintf("Contact: <sip:crowd@%s>;+g.poc.talkburst\r\n%sContent-Length: %d\r\n\r\n%s",
		netip.AddrPortFrom(p.shown(local), p.sip.local.Port()), contentType, len(body), body)
}

// description serves as offer and as answer, since both ends are a Party.
func description(local netip.Addr, mediaPort, floorPort uint16) string {
	family := "IP6"
	if local.Is4() {
		family = "IP4"
	}
	return fmt.Sprintf("v=0\r\no=- 1 1 IN %[1]s %[2]s\r\ns=-\r\nc=IN %[1]s %[2]s\r\nt=0 0\r\n"+
		"m=audio %[3]d RTP/AVP 96 8\r\na=rtpmap:96 AMR/8000\r\na=rtpmap:8 PCMA/8000\r\nm=application %[4]d udp TBCP\r\n",
		family, local, mediaPort, floorPort)
}

// lines returns a message's header lines that start with one of the prefixes.
func lines(message []byte, prefixes ...string) (found string) {
	for line := range strings.Lines(string(message)) {
		for _, prefix := range prefixes {
			if strings.HasPrefix(line, prefix) {
				found += line
			}
		}
	}
	return found
}

// Each calls f with 0 to count-1, some at a time, and stops at the first error.
func Each(ctx context.Context, count int, f func(ctx context.Context, i int) error) error {
	const atOnce = 32 // what a socket buffer of the default size holds
	var next atomic.Int64
	group, ctx := errgroup.WithContext(ctx)
	for range atOnce {
		group.Go(func() (err error) {
			for i := int(next.Add(1)); i <= count && err == nil; i = int(next.Add(1)) {
				if err = ctx.Err(); err == nil {
					err = f(ctx, i-1)
				}
			}
			return err
		})
	}
	return group.Wait()
}
