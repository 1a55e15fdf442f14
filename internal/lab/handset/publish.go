package handset

import (
	"fmt"
	"strconv"
	"time"

	"github.com/pocedge/pocedge/sip"
)

// publishFor is short, because the settings of a handset that was killed stay that long.
const publishFor = 600

const settingsDocument = `<?xml version="1.0" encoding="UTF-8"?>
<poc-settings xmlns="urn:oma:params:xml:ns:poc:poc-settings"><entity id="%s">
<am-settings><answer-mode>%s</answer-mode></am-settings>
<sss-settings><simultaneous-sessions-support active="%t"/></sss-settings>
</entity></poc-settings>
`

// publication is the user's poc-settings (RFC 4354) as the edge holds them (RFC 3903).
type publication struct {
	tag     string
	refresh *sip.Timer
}

func (h *Handset) publish(done func(error)) {
	mode := "automatic"
	if h.config.Answer == AnswerManual {
		mode = "manual"
	}
	r := h.newPublish(publishFor)
	r.SetBody(sip.Part{Type: sip.TypeSettings, Data: fmt.Appendf(nil, settingsDocument, sip.NewToken(), mode, h.config.Simultaneous)})
	h.send(nil, r, func(res *sip.Response) {
		seconds, err := strconv.ParseUint(res.Headers.Get("Expires"), 10, 31)
		if err != nil || seconds == 0 {
			seconds = publishFor / 10
		}
		// After a failure there is no tag, so the next try publishes afresh.
		h.publication = publication{
			tag:     res.Headers.Get("SIP-ETag"),
			refresh: h.loop.After(time.Duration(seconds)*time.Second/2, func() { h.publish(func(error) {}) }),
		}
		done(failure(res))
	})
}

func (h *Handset) unpublish(done func(error)) {
	h.publication.refresh.Stop()
	if h.publication.tag == "" {
		done(nil)
		return
	}
	h.send(nil, h.newPublish(0), func(*sip.Response) { done(nil) }) // refused if they have been replaced
}

func (h *Handset) newPublish(seconds int) *sip.Request {
	r := h.newRequest(sip.Publish, h.config.User.URI)
	r.Headers.Add("Event", "poc-settings")
	r.Headers.Add("Expires", strconv.Itoa(seconds))
	if h.publication.tag != "" {
		r.Headers.Add("SIP-If-Match", h.publication.tag)
	}
	return r
}
