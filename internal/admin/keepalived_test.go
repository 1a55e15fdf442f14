package admin

import (
	"errors"
	"log/slog"
	"os"
	"os/exec"
	"regexp"
	"strings"
	"testing"

	"github.com/pocedge/pocedge/internal/config"
	"github.com/pocedge/pocedge/internal/edge"
	"github.com/pocedge/pocedge/internal/testkit/testenv"
)

func TestKeepalivedGivesUpAStuckOwner(t *testing.T) {
	testenv.NeedProgram(t, "curl")
	shipped, err := os.ReadFile("../../deploy/cluster/keepalived.conf")
	script := regexp.MustCompile(`(?m)^\s*script "(.*/healthz.*)"$`).FindSubmatch(shipped)
	if script == nil {
		t.Fatal("found no script:", err)
	}
	for _, fault := range []error{nil, errors.New("signalling is stuck")} {
		state := func() error { return fault }
		server, err := Listen(config.Admin{Listen: anyPort}, Options{
			Edge: func() *edge.Edge { return nil }, Alive: state, Ready: state, Log: slog.Default(),
			Detail: func() string { return "node udp://127.0.0.1:5062: owner, fence 1, 0 records\n" },
		})
		if err != nil {
			t.Fatal(err)
		}
		command := strings.Replace(string(script[1]), config.Default().Admin.Listen.String(), server.Addr().String(), 1)
		if !strings.Contains(command, server.Addr().String()) {
			t.Fatalf("%s does not ask the default admin port", command)
		}
		if err := exec.Command("/bin/sh", "-c", command).Run(); (err == nil) != (fault == nil) {
			t.Errorf("with the fault %v the check gave %v", fault, err)
		}
		server.Close()
	}
}
