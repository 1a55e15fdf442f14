package edge

import (
	"bytes"
	"errors"
	"strings"
	"time"

	"github.com/pocedge/pocedge/internal/config"
	"github.com/pocedge/pocedge/internal/node/store"
	"github.com/pocedge/pocedge/sip"
)

const (
	// confirmPace keeps the questions about a node's calls from overrunning a socket.
	confirmPace = 200 * time.Microsecond
	// confirmWindow is how long an earlier run's kernel flows wait for their calls to be confirmed.
	confirmWindow = 5 * time.Second
	confirmRetry  = 2 * time.Second
)

// urgent picks the records to read before anything is relayed. At a take-over
// speech is waiting, so users without a call are left until after the others.
func (e *Edge) urgent(key store.Key, value []byte) bool {
	return e.cluster == nil || !strings.HasPrefix(string(key), userPrefix) || bytes.Contains(value, []byte(`"Calls":`))
}

// resume relays a restored call. If it may have ended since it was stored, its
// controlling server, which would know, is asked first.
func (c *call) resume() {
	e := c.user.edge
	if e.cluster == nil || !e.cluster.Doubtful() {
		c.resumeRelay()
		return
	}
	// A number that is used already moves nothing at the server, should this be
	// a standby that was only cut off. A 500 for it shows the dialog as well as a 200.
	dialog := c.core.Dialog
	dialog.LocalCSeq -= cseqJump + 1
	if e.confirming++; e.confirming == 1 {
		c.confirm(dialog)
	} else {
		e.loop.After(time.Duration(e.confirming)*confirmPace, func() { c.confirm(dialog) })
	}
}

// resumeRelay also tells a session what the last process may not have got to.
func (c *call) resumeRelay() {
	if c.startRelay(); c.session != nil && !c.ended {
		c.session.steerCodec()
	}
}

// confirm asks until the server answers. Silence ends nothing: it may be this host that is cut off.
func (c *call) confirm(dialog sip.Dialog) {
	if c.ended {
		return
	}
	e, spent := c.user.edge, dialog
	e.core.agent.Send(spent.Request(sip.Options), func(res *sip.Response) {
		switch {
		case c.ended || !res.Status.Final():
		case res.Status == sip.StatusNoSuchCall:
			c.abort("ended before a take-over", nil)
		case unavailable(res):
			e.loop.After(confirmRetry, func() { c.confirm(dialog) })
		default:
			c.resumeRelay()
		}
	})
}

// dropOrphans removes the kernel flows that belong to no restored call.
func (e *Edge) dropOrphans() {
	if e.confirming == 0 {
		e.relay.Restored()
	} else {
		e.loop.After(confirmWindow+time.Duration(e.confirming)*confirmPace, e.relay.Restored)
	}
}

// Abandon stops an edge whose sessions are another's by now. It stores and sends
// nothing more, and removes its kernel flows.
func (e *Edge) Abandon() error {
	e.loop.Close()
	return errors.Join(e.relay.Close(), e.kernel.Close(), e.shut())
}

// Check reports what in the files that c names would stop an edge from starting.
func Check(c config.Config) error {
	_, usersErr := loadUsers(c.Users)
	_, accessErr := c.Access.TLS.Load()
	_, coreErr := c.Core.TLS.Load()
	return errors.Join(usersErr, keyError("access.tls", accessErr), keyError("core.tls", coreErr))
}
