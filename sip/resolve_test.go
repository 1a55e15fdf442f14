package sip_test

import (
	"fmt"
	"net/netip"
	"strings"
	"testing"

	"github.com/pocedge/pocedge/internal/testkit/dnstest"
	"github.com/pocedge/pocedge/sip"
)

func zone() dnstest.Zone {
	return dnstest.Zone{
		"_sip._udp.poc.example": {
			dnstest.SRV(20, 1, 5072, "b.example"), dnstest.SRV(10, 1, 5071, "a.example"), dnstest.SRV(30, 1, 5071, "a.example"),
		},
		"_sip._tcp.poc.example":      {dnstest.SRV(1, 1, 5073, "b.example")},
		"_sips._tcp.poc.example":     {dnstest.SRV(1, 1, 5074, "b.example")},
		"_sip._udp.streams.example":  {dnstest.SRV(0, 0, 0, "")},
		"_sip._tcp.streams.example":  {dnstest.SRV(1, 1, 5075, "b.example")},
		"_sip._udp.closed.example":   {dnstest.SRV(0, 0, 0, "")},
		"_sip._udp.failing.example":  {},
		"_sip._udp.dangling.example": {dnstest.SRV(1, 1, 5060, "none.example")},
		"poc.example":                dnstest.Host("127.0.0.9"),
		"closed.example":             dnstest.Host("127.0.0.9"),
		"failing.example":            dnstest.Host("127.0.0.9"),
		"a.example":                  dnstest.Host("127.0.0.11", "::1"),
		"b.example":                  dnstest.Host("127.0.0.12"),
	}
}

func summary(targets []sip.Target, err error) string {
	var words []string
	for _, target := range targets {
		flow := target.Flow
		words = append(words, strings.TrimSpace(fmt.Sprint(flow.Transport, " ", flow.Remote, " ", flow.ServerName)))
	}
	if err != nil {
		words = append(words, "error")
	}
	return strings.Join(words, ", ")
}

func TestTheServersBehindAURI(t *testing.T) {
	dnstest.Serve(t, zone())
	const all = "tcp://127.0.0.1:1 udp://127.0.0.1:1 tls://127.0.0.1:1"
	for _, c := range []struct{ listeners, uri, want string }{
		{all, "sip:127.0.0.5", "udp 127.0.0.5:5060"},
		{all, "sips:127.0.0.5", "tls 127.0.0.5:5061"},
		{all, "sip:[::1]", "error"},
		{all, "sip:poc.example;maddr=127.0.0.5", "udp 127.0.0.5:5060 poc.example"},
		{all, "sip:poc.example:6000", "udp 127.0.0.9:6000 poc.example"},
		{all, "sip:poc.example", "udp 127.0.0.11:5071 poc.example, udp 127.0.0.12:5072 poc.example"},
		{all, "sip:poc.example;transport=tcp", "tcp 127.0.0.12:5073 poc.example"},
		{all, "sips:poc.example", "tls 127.0.0.12:5074 poc.example"},
		{all, "sip:streams.example", "tcp 127.0.0.12:5075 streams.example"},
		{all, "sip:b.example", "udp 127.0.0.12:5060 b.example"},
		{all, "sip:failing.example", "udp 127.0.0.9:5060 failing.example"},
		{all, "sip:closed.example", "error"},
		{all, "sip:dangling.example", "error"},
		{"tcp://127.0.0.1:1", "sip:poc.example", "tcp 127.0.0.12:5073 poc.example"},
		{"tcp://127.0.0.1:1", "sip:127.0.0.5", "tcp 127.0.0.5:5060"},
		{"udp://[::1]:1", "sip:poc.example", "udp [::1]:5071 poc.example"},
	} {
		var listeners []sip.Endpoint
		for text := range strings.FieldsSeq(c.listeners) {
			endpoint, _ := sip.ParseEndpoint(text)
			listeners = append(listeners, endpoint)
		}
		if got := summary(sip.Resolve(t.Context(), listeners, sip.URI(c.uri))); got != c.want {
			t.Errorf("%s from %s: %q; want %q", c.uri, c.listeners, got, c.want)
		}
	}
}

func TestTheLastResultStandsInForWhatDNSFailsToAnswer(t *testing.T) {
	const both = "udp 127.0.0.11:5071 poc.example, udp 127.0.0.12:5072 poc.example"
	for _, c := range []struct{ uri, failing, want string }{
		{"sip:poc.example", "", both},
		{"sip:poc.example", "_sip._udp.poc.example", both + ", error"},
		{"sip:poc.example", "a.example", both + ", error"},
		{"sip:b.example", "_sip._udp.b.example", "udp 127.0.0.12:5060 b.example"},
	} {
		dns, b := dnstest.Serve(t, zone()), newBench(t, sip.Config{})
		last, _ := b.agent.Resolve(t.Context(), sip.URI(c.uri), nil)
		dns.Set(c.failing)
		if got := summary(b.agent.Resolve(t.Context(), sip.URI(c.uri), last)); got != c.want {
			t.Errorf("%s without %s: %q; want %q", c.uri, c.failing, got, c.want)
		}
	}
}

func TestAFlowStartsAtTheListenerThatTheKernelWouldSendFrom(t *testing.T) {
	var listeners []sip.Endpoint
	for _, addr := range []string{"127.0.0.2:1", "127.0.0.1:2", "127.0.0.1:3"} {
		listeners = append(listeners, sip.Endpoint{Transport: sip.UDP, Addr: netip.MustParseAddrPort(addr)})
	}
	if got, err := sip.Resolve(t.Context(), listeners, "sip:127.0.0.1"); err != nil || got[0].Flow.Local != listeners[1].Addr {
		t.Errorf("got %v, %v", got, err)
	}
	if flow, err := newBench(t, sip.Config{}).agent.Locate(t.Context(), "sip:[::1]"); err == nil {
		t.Errorf("got %v with no IPv6 listener", flow)
	}
}
