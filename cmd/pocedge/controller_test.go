package main

import (
	"bufio"
	"context"
	"io"
	"net/netip"
	"regexp"
	"testing"

	"github.com/pocedge/pocedge/internal/testkit/siptest"
	"github.com/pocedge/pocedge/sip"
)

func TestTheControllerAnswersWhileNobodyReadsItsLog(t *testing.T) {
	log, stderr := io.Pipe()
	ctx, stop := context.WithCancel(t.Context())
	status := make(chan int)
	go func() {
		status <- run(ctx, environment{stderr: stderr}, []string{"controller", "--sip", "udp://127.0.0.1:0"})
	}()
	defer func() {
		log.Close()
		stop()
		<-status
	}()
	line, _ := bufio.NewReader(log).ReadString('\n')
	address, err := netip.ParseAddrPort(regexp.MustCompile(`127\.0\.0\.1:\d+`).FindString(line))
	if err != nil {
		t.Fatal(line)
	}
	peer := siptest.NewPeer(t, "127.0.0.1", address)
	peer.NewDialog("sip:ann@poc.example", "sip:bob@poc.example").Send(sip.Bye, "").Gets(sip.StatusNoSuchCall) // a refusal is logged first
}
