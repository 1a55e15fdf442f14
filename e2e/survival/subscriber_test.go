package survival

import (
	"errors"
	"fmt"
	"time"

	"github.com/pocedge/pocedge/internal/testkit/testenv"
	"github.com/pocedge/pocedge/sip"
)

const factory = "sip:factory@poc.example"

var errInterrupted = errors.New("a restart ended the call before it was answered")

// subscriber is a handset and the server's end of its calls. Its methods return
// errors, since many subscribers work at once.
type subscriber struct {
	handset, server *terminal
	peer            sip.URI // whom it calls
}

func (l *lab) subscriber() *subscriber {
	s := &subscriber{handset: l.handsets.terminal(), server: l.servers.terminal(), peer: newUser()}
	l.servers.route(s.peer, s.server)
	return s
}

func (ua *userAgent) route(uri sip.URI, to *terminal) {
	ua.mu.Lock()
	defer ua.mu.Unlock()
	ua.callees[uri] = to
}

func newUser() sip.URI { return sip.NewURI(sip.NewToken(), "poc.example") }

// call is the two dialogs of a call. Unless it is on demand, access is a session.
type call struct {
	access, core *dialog
	onDemand     bool
}

func accepted(d *dialog, status sip.Status, err error) (*dialog, error) {
	if err == nil && status != sip.StatusOK {
		err = fmt.Errorf("the INVITE of %s got %s", d.local.URI, status)
	}
	return d, err
}

// open makes a session for a new user.
func (s *subscriber) open(headers ...string) (*dialog, error) {
	return accepted(s.handset.invite(newUser(), factory, headers...))
}

func (s *subscriber) callIn(session *dialog) (call, error) {
	for giveUp := time.Now().Add(testenv.Patience); ; {
		// The session is busy until the edge has the Ack of the last call's Disconnect.
		core, status, err := s.server.invite(s.peer, session.local.URI)
		if status != sip.StatusBusy || time.Now().After(giveUp) {
			core, err = accepted(core, status, err)
			return call{access: session, core: core}, err
		}
	}
}

func (s *subscriber) callOut(session *dialog) (call, error) {
	discard(s.server.invited)
	discard(s.handset.disconnected)
	if err := session.expect(sip.StatusAccepted, sip.Refer, fmt.Sprintf("Refer-To: <%s>", s.peer)); err != nil {
		return call{}, err
	}
	c := call{access: session}
	var confirmed chan struct{}
	for giveUp := time.After(testenv.Patience); ; {
		select {
		case c.core = <-s.server.invited:
			confirmed = c.core.confirmed.happened
		case <-confirmed:
			return c, nil
		case from := <-s.handset.disconnected:
			if from == session.floor && s.handset.userAgent.lab.restarts.Load() > 0 {
				return c, errInterrupted
			}
		case <-giveUp:
			return c, fmt.Errorf("the call of %s got no Disconnect, and the server no ACK", session.local.URI)
		}
	}
}

func (s *subscriber) callOnDemand() (call, error) {
	access, err := accepted(s.handset.invite(newUser(), s.peer))
	if err != nil {
		return call{}, err
	}
	c := call{access: access, core: <-s.server.invited, onDemand: true}
	return c, c.core.confirmed.await("the ACK of a call on demand")
}

// takesTheFloor checks that a request and its grant cross.
func (c call) takesTheFloor() error {
	if err := c.access.tells(floorRequest, c.core); err != nil {
		return err
	}
	return c.core.tells(floorGranted, c.access)
}

// works checks the floor, speech both ways and both dialogs.
func (c call) works() error {
	if err := c.takesTheFloor(); err != nil {
		return err
	}
	return errors.Join(c.access.speaksTo(c.core), c.core.speaksTo(c.access), c.access.stands(), c.core.stands())
}

func (c call) leave() error {
	if c.onDemand {
		return c.access.bye()
	}
	return c.access.expectOnce(sip.StatusAccepted, sip.StatusNotFound, sip.Refer, leaving(c.access))
}

func leaving(session *dialog) string { return fmt.Sprintf("Refer-To: <%s;method=BYE>", session.target) }

// hangUp leaves the call, and waits until the server has been told.
func (c call) hangUp() error {
	if err := c.leave(); err != nil {
		return err
	}
	return c.core.ended.await("the server to get BYE")
}

func (l *lab) session(s *subscriber, headers ...string) *dialog {
	l.Helper()
	session, err := s.open(headers...)
	must(l, err)
	return session
}

// standingCall returns a call from a session that has been seen to work.
func (l *lab) standingCall(sessionHeaders ...string) call {
	l.Helper()
	s := l.subscriber()
	c, err := s.callOut(l.session(s, sessionHeaders...))
	must(l, err)
	must(l, c.works())
	return c
}
