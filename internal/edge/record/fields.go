package record

import (
	"github.com/pocedge/pocedge/internal/edge/call"
	"github.com/pocedge/pocedge/internal/edge/registrar"
	"github.com/pocedge/pocedge/presession"
	"github.com/pocedge/pocedge/proxy"
	"github.com/pocedge/pocedge/sip"
)

// This file is the fields of format 2, in their order. A flag may be added after the others, and a field at
// the end of a group. An earlier release then passes over it, unless it is a text: that would shift the known
// words, so it needs a new store.Format, as any other change does.

func (c *coder) record(u *User) {
	c.user(u)
	for i := range u.Calls {
		c.counts(&u.Calls[i])
	}
}

func (c *coder) user(u *User) {
	defer c.close(c.open())
	text(c, &u.ID)
	list(c, &u.Sessions, (*coder).session)
	list(c, &u.Bindings, (*coder).binding)
	c.publication(&u.Publication)
	list(c, &u.EarlierPublications, (*coder).publication)
	list(c, &u.Calls, (*coder).call)
}

func (c *coder) binding(b *registrar.Binding) {
	defer c.close(c.open())
	text(c, &b.Contact)
	text(c, &b.CallID)
	number(c, &b.CSeq)
	c.time(&b.Expires)
	c.flow(&b.Flow)
	c.flags(&b.Pinned, &b.BehindNAT)
	text(c, &b.Instance)
	text(c, &b.Params)
	list(c, &b.Path, (*coder).address)
}

func (c *coder) publication(p *registrar.Publication) {
	defer c.close(c.open())
	c.flags(&p.Settings.ManualAnswer, &p.Settings.Barred, &p.Settings.Simultaneous)
	text(c, &p.Tag)
	c.time(&p.Expires)
	c.flow(&p.Flow)
}

func (c *coder) session(s *Session) {
	defer c.close(c.open())
	c.address(&s.Owner)
	c.flags(&s.Private)
	number(c, &s.SSRC)
	c.time(&s.Opened)
	c.leg(&s.Leg)
	c.machine(&s.Machine)
}

// machine leaves out the timers, which are the configuration's.
func (c *coder) machine(m *presession.Machine) {
	defer c.close(c.open())
	number(c, &m.State)
	number(c, &m.Phase)
	c.time(&m.Deadline)
	number(c, &m.Sent)
	number(c, &m.Connect.SessionType)
	c.flags(&m.Connect.Override)
	text(c, &m.Connect.Inviter)
	text(c, &m.Connect.InviterName)
	text(c, &m.Connect.SessionIdentity)
	text(c, &m.Connect.GroupName)
	text(c, &m.Connect.Group)
}

func (c *coder) call(k *Call) {
	defer c.close(c.open())
	text(c, &k.ID)
	c.flags(&k.Incoming, &k.Preferences.Primary, &k.Preferences.Locked, &k.Rank.Primary, &k.Rank.Locked)
	text(c, &k.Peer)
	text(c, &k.Identity)
	number(c, &k.Type)
	text(c, &k.Group)
	list(c, &k.Recipients, text)
	text(c, &k.Refer.CallID)
	number(c, &k.Refer.CSeq)
	c.time(&k.Started)
	c.time(&k.Connected)
	number(c, &k.Session)
	optional(c, &k.Access, (*coder).leg)
	c.leg(&k.Core)
	optional(c, &k.Bridge, (*coder).bridge)
	list(c, &k.Subscriptions, (*coder).subscription)
	number(c, &k.Restarts)
}

func (c *coder) subscription(s *call.SubscriptionRecord) {
	defer c.close(c.open())
	number(c, &s.Side)
	text(c, &s.Event)
	text(c, &s.ID)
	text(c, &s.Passed)
	optional(c, &s.Dialog, (*coder).dialog)
}

func (c *coder) leg(l *Leg) {
	defer c.close(c.open())
	number(c, &l.State)
	c.dialog(&l.Dialog)
	c.description(&l.Ours)
	c.description(&l.Theirs)
	optional(c, &l.Media, (*coder).ports)
	c.addr(&l.Signalled)
	c.flags(&l.BehindNAT, &l.Refresh.WeRefresh)
	number(c, &l.Update)
	c.time(&l.RefreshDue)
	number(c, &l.Refresh.Interval)
	number(c, &l.Refresh.Least)
}

func (c *coder) dialog(d *sip.Dialog) {
	defer c.close(c.open())
	text(c, &d.CallID)
	c.address(&d.Local)
	c.address(&d.Remote)
	number(c, &d.LocalCSeq)
	number(c, &d.NextRemoteCSeq)
	text(c, &d.Contact.User)
	text(c, &d.Contact.URIParams)
	text(c, &d.Contact.Params)
	text(c, &d.Target)
	c.flow(&d.Flow)
	c.flags(&d.Pinned)
	list(c, &d.Routes, (*coder).address)
}

func (c *coder) address(a *sip.Address) {
	text(c, &a.Name)
	text(c, &a.URI)
	text(c, &a.Params)
}

func (c *coder) flow(f *sip.Flow) {
	defer c.close(c.open())
	text(c, &f.Transport)
	c.addrPort(&f.Local)
	c.addrPort(&f.Remote)
	text(c, &f.ServerName)
}

func (c *coder) description(d *sip.Description) {
	defer c.close(c.open())
	number(c, &d.ID)
	number(c, &d.Version)
	list(c, &d.Media, (*coder).media)
}

func (c *coder) media(m *sip.Media) {
	defer c.close(c.open())
	text(c, &m.Type)
	text(c, &m.Protocol)
	c.addrPort(&m.Addr)
	list(c, &m.Codecs, (*coder).codec)
	text(c, &m.Format)
	text(c, &m.Parameters)
	list(c, &m.Attributes, text)
	list(c, &m.Bandwidth, text)
	c.flags(&m.Mux)
	number(c, &m.Direction)
	c.addrPort(&m.RTCP)
	text(c, &m.Label)
	text(c, &m.FloorID)
	list(c, &m.Controls, text)
}

func (c *coder) codec(k *sip.Codec) {
	defer c.close(c.open())
	number(c, &k.PayloadType)
	text(c, &k.Name)
	number(c, &k.Rate)
	number(c, &k.Channels)
	text(c, &k.Parameters)
}

func (c *coder) ports(l *proxy.LegState) {
	defer c.close(c.open())
	number(c, &l.Side)
	c.addr(&l.Address)
	c.addr(&l.Signalled)
	list(c, &l.Lines, (*coder).line)
}

func (c *coder) line(l *proxy.LineState) {
	defer c.close(c.open())
	number(c, &l.Kind)
	number(c, &l.Port)
	number(c, &l.Ports)
	c.flags(&l.Mux, &l.OnHold, &l.MainGuessed, &l.RTCPGuessed, &l.ByPort)
	c.stream(&l.Main)
	c.stream(&l.RTCP)
}

func (c *coder) stream(s *proxy.StreamState) {
	defer c.close(c.open())
	c.addrPort(&s.Declared)
	c.addrPort(&s.Latched)
	c.flags(&s.HasSSRC)
	number(c, &s.SSRC)
}

func (c *coder) bridge(b *proxy.BridgeState) {
	defer c.close(c.open())
	number(c, &b.ID)
	number(c, &b.Gate)
}

// counts are what Lasting leaves out. They are stored along with other changes, and at the end.
func (c *coder) counts(k *Call) {
	defer c.close(c.open())
	for i := range k.Talk {
		number(c, &k.Talk[i].Bursts)
		number(c, &k.Talk[i].Time)
	}
	if b := k.Bridge; b != nil {
		list(c, &b.Flows, (*coder).relayed)
		c.tally(&b.Retired[proxy.Access])
		c.tally(&b.Retired[proxy.Core])
	}
}

func (c *coder) relayed(f *proxy.FlowState) {
	defer c.close(c.open())
	number(c, &f.From)
	number(c, &f.In)
	number(c, &f.Out)
	c.tally(&f.Tally)
	list(c, &f.Talkers, (*coder).talker)
}

func (c *coder) tally(t *proxy.Tally) {
	number(c, &t.Packets)
	number(c, &t.Bytes)
	number(c, &t.Seen)
}

func (c *coder) talker(t *proxy.TalkerState) {
	number(c, &t.SSRC)
	number(c, &t.Packets)
	number(c, &t.Octets)
}
