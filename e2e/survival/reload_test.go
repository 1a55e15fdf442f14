package survival

import (
	"crypto/tls"
	"crypto/x509"
	"errors"
	"net/netip"
	"os"
	"os/exec"
	"path/filepath"
	"strings"
	"syscall"
	"testing"

	"github.com/pocedge/pocedge/internal/testkit/testenv"
	"github.com/pocedge/pocedge/sip"
)

func (l *lab) setAnnsPassword(password string) {
	l.Helper()
	add := exec.Command(l.binary, "user", "add", "ann", "--file", l.settings["users.file"], "--realm", "poc.example")
	add.Stdin = strings.NewReader(password + "\n")
	must(l, l.edgeHost.Run(add).Wait())
}

// stranger returns a handset at an address that is not trusted.
func (l *lab) stranger() *terminal {
	must(l, l.handsetHost.AddAddress("eth0", netip.MustParsePrefix("192.0.2.9/24")))
	return l.userAgent(l.handsetHost, "192.0.2.9:5060", "192.0.2.1:5060").terminal()
}

// login registers, and returns the outcome and the credentials that it sent.
func (l *lab) login(t *terminal, name, password string) (sip.Status, string) {
	l.Helper()
	user := sip.Address{URI: sip.NewURI(name, "poc.example")}
	d := t.dialog(sip.NewToken(), user, user)
	challenge, err := d.request(sip.Register, "")
	must(l, err)
	credentials, err := sip.Authorization(sip.NewRequest(sip.Register, user.URI, user, user, sip.Flow{}), challenge, name, password)
	must(l, err)
	res, err := d.request(sip.Register, "", "Authorization: "+credentials.Value)
	must(l, err)
	return res.Status, credentials.Value
}

// presents reports whether the edge proves itself with a certificate.
func (l *lab) presents(certificate []byte) bool {
	l.Helper()
	conn, err := l.handsetHost.DialContext(l.Context(), "tcp", "192.0.2.1:5061")
	must(l, err)
	defer conn.Close()
	roots := x509.NewCertPool()
	roots.AppendCertsFromPEM(certificate)
	return tls.Client(conn, &tls.Config{RootCAs: roots, ServerName: "192.0.2.1"}).HandshakeContext(l.Context()) == nil
}

func (l *lab) reload(outcome string) {
	l.Helper()
	before := strings.Count(l.edge.Output(), outcome)
	l.edge.Signal(syscall.SIGHUP)
	l.awaitLonger(0, func() string { return differs(outcome, strings.Count(l.edge.Output(), outcome), before+1) })
}

func TestSIGHUPTakesEverythingOrNothing(t *testing.T) {
	t.Parallel()
	read := func(path string) []byte {
		data, err := os.ReadFile(path)
		must(t, err)
		return data
	}
	certificateFile, keyFile := testenv.Certificate(t, "192.0.2.1")
	usersFile := filepath.Join(t.TempDir(), "users")
	l := newLab(t, settings{
		"access.sip": "[udp://192.0.2.1, tls://192.0.2.1]", "users.file": usersFile,
		"access.tls.certificate": certificateFile, "access.tls.key": keyFile,
	})
	l.setAnnsPassword("first")
	c, phone, oldCertificate, oldKey := l.start().standingCall(), l.stranger(), read(certificateFile), read(keyFile)
	finish := l.talk(c)

	renewedFile, renewedKeyFile := testenv.Certificate(t, "192.0.2.1")
	must(l, errors.Join(os.Rename(renewedFile, certificateFile), os.Rename(renewedKeyFile, keyFile)))
	l.setAnnsPassword("second")
	successor := l.userAgent(l.coreHost, "198.51.100.2:5070", "198.51.100.1:5060")
	l.configure(settings{"core.controllers": `[{uri: "sip:198.51.100.2:5070"}]`, "limits.sessions_per_user": "1"})

	for _, spoilt := range []struct {
		path string
		data []byte
	}{
		{l.file, append(read(l.file), "limts: {}\n"...)},
		{l.file, []byte("access: [")},
		{usersFile, append(read(usersFile), "bob:poc.example:short\n"...)},
		{keyFile, oldKey},
		{certificateFile, oldCertificate[:200]},
	} {
		good := read(spoilt.path)
		must(l, os.WriteFile(spoilt.path, spoilt.data, 0o600))
		l.reload("not reloaded")
		must(l, os.WriteFile(spoilt.path, good, 0o600))
	}
	secondSession := func() sip.Status {
		_, status, err := c.access.terminal.invite(c.access.local.URI, factory)
		must(l, err)
		return status
	}
	if status, _ := l.login(phone, "ann", "first"); status != sip.StatusOK || !l.presents(oldCertificate) || secondSession() != sip.StatusOK {
		t.Fatal("a reload that failed has changed the users, the certificate or the limits")
	}
	l.standingCall()

	l.reload("msg=reloaded")
	old, _ := l.login(phone, "ann", "first")
	renewed, _ := l.login(phone, "ann", "second")
	if old != sip.StatusForbidden || renewed != sip.StatusOK {
		t.Errorf("the old password gets %s and the new one %s", old, renewed)
	}
	if !l.presents(read(certificateFile)) || l.presents(oldCertificate) {
		t.Error("the certificate is not the new one")
	}
	if status := secondSession(); status != sip.StatusBusy {
		t.Errorf("a session past the new limit gets %s", status)
	}
	l.servers = successor
	l.standingCall()
	finish()
	must(l, c.works())
	must(l, c.hangUp())
}
