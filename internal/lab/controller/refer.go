package controller

import (
	"fmt"
	"slices"
	"strings"

	"github.com/pocedge/pocedge/sip"
	"github.com/pocedge/pocedge/tbcp"
)

// takeRefer adds users to the call, or with method=BYE removes them (RFC 4579).
func (p *participant) takeRefer(tx *sip.ServerTx) error {
	r, c := tx.Request, p.call
	targets, err := referTargets(r)
	if err != nil {
		return err
	}
	add, remove, err := p.sortTargets(targets)
	if err != nil {
		return err
	}

	res := sip.NewResponse(sip.StatusAccepted)
	res.Contact = p.dialog.Contact
	notify := func(status sip.Status) { p.notify(r.CSeq, status) }
	if subscribe, _ := r.Headers.Token("Refer-Sub"); subscribe == "false" {
		res.Headers.Add("Refer-Sub", "false")
		notify = func(sip.Status) {}
	}
	tx.Respond(res)

	if len(add) == 0 {
		notify(sip.StatusOK)
	} else {
		if c.kind == tbcp.SessionOneToOne {
			c.kind = tbcp.SessionAdHoc
		}
		notify(sip.StatusTrying)
		// One subscription has one result: the first success, or else the last failure.
		open := len(add)
		c.inviteAll(add, p, r, func(status sip.Status) {
			if open--; open == 0 || open > 0 && status.Success() {
				open = 0
				notify(status)
			}
		})
	}
	for _, other := range remove {
		other.hangUp(nil)
	}
	return nil
}

func referTargets(r *sip.Request) ([]sip.URI, error) {
	referTo, ok := r.Headers.Address("Refer-To")
	switch {
	case !ok:
		return nil, sip.Refuse(sip.StatusBadRequest, "a REFER needs a valid Refer-To")
	case referTo.URI.Scheme() == "cid":
		list, err := r.Part(sip.TypeResourceList)
		if list == nil {
			return nil, sip.Refuse(sip.StatusBadRequest, "Refer-To names a list that the body does not hold")
		} else if err != nil {
			return nil, err
		}
		return sip.ParseRecipients(list.Data)
	case referTo.Params.Has("method"): // written outside the brackets
		return []sip.URI{referTo.URI.Without() + sip.URI(";method="+referTo.Params.Get("method"))}, nil
	}
	return []sip.URI{referTo.URI}, nil
}

// sortTargets finds whom to invite and whom to remove, or refuses the whole REFER.
func (p *participant) sortTargets(targets []sip.URI) (add []sip.URI, remove []*participant, err error) {
	c := p.call
	for _, target := range targets {
		present := slices.DeleteFunc(c.inState(invited, joined), func(other *participant) bool { return other.user.URI != target.AOR() })
		switch method := sip.Method(strings.ToUpper(target.Param("method"))); {
		case method == "" || method == sip.Invite:
			if err := c.group.admit(target); err != nil {
				return nil, nil, err
			}
			if len(present) == 0 {
				add = append(add, target)
			}
		case method != sip.Bye:
			return nil, nil, sip.Refuse(sip.StatusForbidden, "only INVITE and BYE can be referred")
		case target.User() == c.identity:
			remove = append(remove, p)
		case target.AOR() != p.user.URI && p.user.URI != c.initiator.user.URI:
			return nil, nil, sip.Refuse(sip.StatusForbidden, "only the user who started the call may remove another")
		case len(present) == 0:
			return nil, nil, sip.Refuse(sip.StatusNotFound, "%s is not in the call", target.AOR())
		default:
			remove = append(remove, present...)
		}
	}
	return add, remove, c.server.checkRoom(len(add))
}

func (p *participant) notify(refer uint32, status sip.Status) {
	if p.state != joined {
		return
	}
	r := p.dialog.Request(sip.Notify)
	r.Headers.Add("Event", fmt.Sprint("refer;id=", refer))
	if status.Final() {
		r.Headers.Add("Subscription-State", "terminated;reason=noresource")
	} else {
		r.Headers.Add("Subscription-State", fmt.Sprint("active;expires=", int(p.call.server.config.Ring.Seconds())+60))
	}
	r.SetBody(sip.Part{Type: sip.TypeFragment, Data: fmt.Appendf(nil, "SIP/2.0 %v\r\n", status)})
	p.call.server.agent.Send(r, nil)
}
