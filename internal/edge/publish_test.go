package edge

import (
	"testing"
	"time"

	"github.com/pocedge/pocedge/sip"
)

func (p *party) published(settings string, headers ...string) (tag string) {
	p.rig.Helper()
	return p.publish(settings, headers...).Gets(sip.StatusOK).Headers.Get("SIP-ETag")
}

// republished refreshes a publication, or with 0 seconds removes it.
func (p *party) republished(tag, seconds string, want sip.Status) (newTag string) {
	p.rig.Helper()
	return p.NewDialog(p.uri, p.uri).Send(sip.Publish, "", "Event: poc-settings", "SIP-If-Match: "+tag, "Expires: "+seconds).Gets(want).Headers.Get("SIP-ETag")
}

func (r *rig) annHas(want sip.Settings) {
	r.Helper()
	got := r.edge.realm.DefaultSettings()
	r.edge.loop.Do(func() {
		if u := r.edge.find(ann); u != nil {
			got = u.Settings(got)
		}
	})
	equal(r, "settings", got, want)
}

func TestEachDeviceRefreshesAndRemovesItsOwnPublication(t *testing.T) {
	r := newRig(t)
	desk, mobile := r.handset(ann, 2), r.handset(ann, 3)
	deskTag, mobileTag := desk.published(manualSetting), mobile.published(barredSetting)
	renewed := desk.republished(deskTag, "600", sip.StatusOK)
	desk.republished(deskTag, "600", sip.StatusConditionFailed)
	r.annHas(sip.Settings{Barred: true}) // a refresh changes nothing
	renewed = desk.published(simultaneousSetting, "SIP-If-Match: "+renewed)
	r.annHas(sip.Settings{Simultaneous: true})
	desk.republished(renewed, "0", sip.StatusOK)
	r.annHas(sip.Settings{Barred: true})
	mobile.republished(mobileTag, "0", sip.StatusOK)
	r.holds(0)
}

func TestAPublicationOutlastsAnotherDevicesAndARestart(t *testing.T) {
	r := newRig(t, withStore)
	r.handset(ann, 2).published(manualSetting, "Expires: 600")
	r.handset(ann, 3).published(barredSetting, "Expires: 0")
	r.annHas(sip.Settings{ManualAnswer: true})
	r.handset(ann, 4).published(barredSetting, "Expires: 60")
	r.crash(0)
	r.annHas(sip.Settings{Barred: true})
	r.advance(time.Minute)
	r.annHas(sip.Settings{ManualAnswer: true})
	r.advance(9 * time.Minute)
	r.holds(0)
}

func TestADeviceThatPublishesAfreshReplacesItsOwnPublication(t *testing.T) {
	r := newRig(t)
	phone := r.handset(ann, 2)
	phone.published(barredSetting)
	phone.republished(phone.published(manualSetting), "0", sip.StatusOK)
	r.holds(0)
}

func TestTheOldestOfTooManyPublicationsGivesWay(t *testing.T) {
	r := newRig(t)
	first, second := r.handset(ann, 2), r.handset(ann, 3)
	firstTag, secondTag := first.published(manualSetting), second.published(manualSetting)
	for i := range maxBindings - 1 {
		r.handset(ann, 4+i).published(manualSetting)
	}
	first.republished(firstTag, "60", sip.StatusConditionFailed)
	second.republished(secondTag, "60", sip.StatusOK)
}

func TestAPublishWithTwoEntityTagsGets400(t *testing.T) {
	phone := newRig(t).handset(ann, 2)
	phone.republished(phone.published(manualSetting)+", other", "60", sip.StatusBadRequest)
}
