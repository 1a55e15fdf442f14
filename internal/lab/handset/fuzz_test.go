package handset

import (
	"testing"

	"github.com/pocedge/pocedge/sip"
)

func FuzzParseTarget(f *testing.F) {
	f.Add("ann, <sip:bob@poc.example>,crew;session=chat, tel:+1555,Zoë M@poc.example")
	f.Fuzz(func(t *testing.T, text string) {
		target, _ := ParseTarget(text, "poc.example")
		for _, uri := range target {
			header := sip.Headers{{Name: "Refer-To", Value: sip.Address{URI: uri}.String()}}
			if got, err := header.Addresses("Refer-To"); err != nil || len(got) != 1 || got[0].URI != uri {
				t.Errorf("%q names %q, which a header carries as %q, %v", text, uri, got, err)
			}
		}
	})
}
