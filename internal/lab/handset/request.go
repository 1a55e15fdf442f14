package handset

import (
	"cmp"
	"errors"
	"fmt"
	"slices"
	"strconv"
	"strings"

	"github.com/pocedge/pocedge/internal/host/terminal"
	"github.com/pocedge/pocedge/sip"
)

// challenges is how many a request answers: a proxy's and the edge's, or a stale nonce.
const challenges = 2

var errUnreachable = errors.New("the edge does not answer")

// exchange is one request, with the repeats that digest challenges call for.
type exchange struct {
	handset *Handset
	dialog  *sip.Dialog // nil outside one
	request *sip.Request
	tx      *sip.ClientTx
}

// send sends a request and calls done with its final response.
func (h *Handset) send(dialog *sip.Dialog, r *sip.Request, done func(*sip.Response)) *exchange {
	x := &exchange{handset: h, dialog: dialog, request: r}
	x.try(challenges, done)
	return x
}

func (x *exchange) try(left int, done func(*sip.Response)) {
	config := &x.handset.config
	x.tx = x.handset.agent.Send(x.request, func(res *sip.Response) {
		if !res.Status.Final() {
			return
		}
		credentials, err := sip.Authorization(x.request, res, config.User.URI.User(), config.Password)
		if !isChallenge(res) || err != nil || left == 0 || config.Password == "" {
			done(res)
			return
		}
		again := *x.request
		again.Headers = slices.DeleteFunc(slices.Clone(again.Headers), func(h sip.Header) bool { return h.Name == credentials.Name })
		again.Headers = append(again.Headers, credentials)
		if again.CSeq++; x.dialog != nil {
			again.CSeq = x.dialog.Request(again.Method).CSeq
		}
		x.request = &again
		x.try(left-1, done)
	})
}

func isChallenge(res *sip.Response) bool {
	return res.Status == sip.StatusUnauthorized || res.Status == sip.StatusProxyAuthRequired
}

// newRequest starts a request outside any dialog. The edge is the only way out.
func (h *Handset) newRequest(method sip.Method, to sip.URI) *sip.Request {
	r := sip.NewRequest(method, to, h.config.User, sip.Address{URI: to}, h.flow)
	r.Pinned = true
	r.Headers.Add("Accept-Contact", "*"+featureTag+";require;explicit")
	return r
}

// failure returns nil for a 2xx, and else what the response says went wrong.
func failure(res *sip.Response) error {
	switch {
	case res.Status.Success():
		return nil
	case !res.Flow.Valid():
		return errUnreachable
	}
	text := res.Status.String()
	if res.Reason != "" {
		text = fmt.Sprint(int(res.Status), " ", res.Reason)
	}
	if _, warning, found := strings.Cut(res.Headers.Get("Warning"), `"`); found {
		unquoted, _ := strconv.Unquote(`"` + warning)
		text += " (" + cmp.Or(unquoted, strings.TrimSuffix(warning, `"`)) + ")"
	} else if isChallenge(res) {
		text += " (the right password is needed)"
	}
	return errors.New(terminal.Printable(text))
}
