// Package dnstest is a DNS server for tests. A test binary that imports it can reach no other.
package dnstest

import (
	"context"
	"errors"
	"net"
	"net/netip"
	"strings"
	"sync"
	"sync/atomic"
	"testing"

	"golang.org/x/net/dns/dnsmessage"

	"github.com/pocedge/pocedge/internal/testkit/siptest"
)

// Server answers on loopback.
type Server struct {
	conn    *net.UDPConn
	mu      sync.Mutex
	records Zone
}

// Zone has the records of each name. A name without any gets SERVFAIL.
type Zone map[string][]dnsmessage.ResourceBody

var current atomic.Pointer[Server]

func init() {
	net.DefaultResolver = &net.Resolver{PreferGo: true, Dial: func(context.Context, string, string) (net.Conn, error) {
		if s := current.Load(); s != nil {
			return net.DialUDP("udp", nil, s.conn.LocalAddr().(*net.UDPAddr))
		}
		return nil, errors.New("the test runs no DNS server")
	}}
}

// Serve answers every lookup of the process for as long as the test lasts.
func Serve(t *testing.T, records Zone) *Server {
	s := &Server{conn: siptest.Listen(t, "127.0.0.1"), records: records}
	current.Store(s)
	t.Cleanup(func() { current.Store(nil) })
	go func() {
		buffer := make([]byte, 1500)
		for {
			n, from, err := s.conn.ReadFromUDPAddrPort(buffer)
			if err != nil {
				return
			}
			var m dnsmessage.Message
			if m.Unpack(buffer[:n]) == nil {
				answer, _ := s.answer(m.ID, m.Questions[0]).Pack() // a fault shows as a failed lookup
				_, _ = s.conn.WriteToUDPAddrPort(answer, from)
			}
		}
	}()
	return s
}

// Set replaces the records of a name.
func (s *Server) Set(name string, records ...dnsmessage.ResourceBody) {
	s.mu.Lock()
	defer s.mu.Unlock()
	s.records[name] = records
}

func (s *Server) answer(id uint16, q dnsmessage.Question) *dnsmessage.Message {
	s.mu.Lock()
	defer s.mu.Unlock()
	m := &dnsmessage.Message{Header: dnsmessage.Header{ID: id, Response: true, Authoritative: true}, Questions: []dnsmessage.Question{q}}
	records, known := s.records[strings.TrimSuffix(q.Name.String(), ".")]
	if !known {
		m.RCode = dnsmessage.RCodeNameError
	} else if len(records) == 0 {
		m.RCode = dnsmessage.RCodeServerFailure
	}
	for _, record := range records {
		kind := dnsmessage.TypeSRV
		switch record.(type) {
		case *dnsmessage.AResource:
			kind = dnsmessage.TypeA
		case *dnsmessage.AAAAResource:
			kind = dnsmessage.TypeAAAA
		}
		if kind == q.Type {
			m.Answers = append(m.Answers, dnsmessage.Resource{Header: dnsmessage.ResourceHeader{Name: q.Name, Class: q.Class}, Body: record})
		}
	}
	return m
}

// SRV returns one such record. An empty host is the root, which says that there is no service.
func SRV(priority, weight, port uint16, host string) dnsmessage.ResourceBody {
	return &dnsmessage.SRVResource{Priority: priority, Weight: weight, Port: port, Target: dnsmessage.MustNewName(host + ".")}
}

// Host returns A and AAAA records.
func Host(addresses ...string) (records []dnsmessage.ResourceBody) {
	for _, text := range addresses {
		if addr := netip.MustParseAddr(text); addr.Is4() {
			records = append(records, &dnsmessage.AResource{A: addr.As4()})
		} else {
			records = append(records, &dnsmessage.AAAAResource{AAAA: addr.As16()})
		}
	}
	return records
}
