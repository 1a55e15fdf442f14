package sip

import (
	"reflect"
	"slices"
	"strings"
	"testing"

	"golang.org/x/text/encoding/unicode"
)

func TestMultipartBodiesBothWays(t *testing.T) {
	recipients := []URI{"sip:bob@poc.example?a=b&c=d", "tel:+15550100"}
	want := []Part{{Type: TypeSDP, Data: []byte(cleanSDP)}, RecipientList(recipients)}
	want[1].ID = "list@ann"
	var m Message
	m.SetBody(want...)
	got, err := m.Parts()
	if err != nil || !reflect.DeepEqual(got, want) {
		t.Fatalf("got %q, %v", got, err)
	}
	if uris, err := ParseRecipients(got[1].Data); err != nil || !slices.Equal(uris, recipients) {
		t.Errorf("got %q, %v", uris, err)
	}
}

func TestSDPIsFoundInAnUntidyNestedBody(t *testing.T) {
	m := Message{
		Headers: Headers{{"content-type", `Multipart/Mixed ; Boundary = "o;1"`}},
		Body:    []byte("preamble\n--o;1\nContent-Type: multipart/alternative;boundary=i\n\n--i\nc: APPLICATION/SDP\n\n" + cleanSDP + "--i--\n--o;1--"),
	}
	if d, err := m.Description(); err != nil || d == nil || len(d.Media) != 2 {
		t.Errorf("got %+v, %v", d, err)
	}
	m.Body = m.Body[:len(m.Body)/2]
	if _, err := m.Description(); err == nil || AsRefusal(err).Status != StatusBadRequest {
		t.Errorf("a cut body gave %v", err)
	}
}

const settingsXML = `<?xml version="1.0" encoding="UTF-8"?>
<p:poc-settings xmlns:p="urn:oma:params:xml:ns:poc:poc-settings"><p:entity id="é">
<p:am-settings><p:answer-mode> Manual </p:answer-mode></p:am-settings>
<p:isb-settings><p:incoming-session-barring active="1"/></p:isb-settings>
</p:entity></p:poc-settings>`

func TestSettingsInAnyEncoding(t *testing.T) {
	wide, _ := unicode.UTF16(unicode.LittleEndian, unicode.UseBOM).NewEncoder().String(strings.Replace(settingsXML, "UTF-8", "UTF-16", 1))
	latin := strings.NewReplacer("UTF-8", "ISO-8859-1", "é", "\xe9").Replace(settingsXML)
	for _, text := range []string{settingsXML, "\ufeff" + settingsXML, wide, latin} {
		if got, err := ParseSettings([]byte(text), Settings{Simultaneous: true}); err != nil || got != (Settings{true, true, true}) {
			t.Errorf("got %+v, %v from %q", got, err, text)
		}
	}
}

func TestBadDocumentsNameTheirCause(t *testing.T) {
	var long []URI
	for range maxRecipients + 1 {
		long = append(long, NewURI(NewToken(), "h"))
	}
	for cause, text := range map[string]string{
		"no entry":           "<resource-lists><list/></resource-lists>",
		"root element":       settingsXML,
		"needs a scheme":     `<resource-lists><entry uri="bob"/></resource-lists>`,
		"nested more than":   "<resource-lists>" + strings.Repeat("<list>", 40),
		"unexpected EOF":     `<resource-lists><entry uri="sip:b@h"/>`,
		"more than 500 entr": string(RecipientList(long).Data),
	} {
		if _, err := ParseRecipients([]byte(text)); err == nil || !strings.Contains(err.Error(), cause) {
			t.Errorf("want %q, got %v", cause, err)
		}
	}
	if _, err := ParseSettings([]byte(strings.Replace(settingsXML, "Manual", "loud", 1)), Settings{}); err == nil || !strings.Contains(err.Error(), `"loud"`) {
		t.Errorf("got %v", err)
	}
}

func FuzzDocuments(f *testing.F) {
	f.Add([]byte(settingsXML))
	f.Add(RecipientList([]URI{"sip:a@h", "tel:1"}).Data)
	f.Fuzz(func(t *testing.T, data []byte) {
		_, _ = ParseSettings(data, Settings{})
		if uris, err := ParseRecipients(data); err == nil {
			if again, err := ParseRecipients(RecipientList(uris).Data); err != nil || !slices.Equal(uris, again) {
				t.Errorf("%q was written and read as %q, %v", uris, again, err)
			}
		}
	})
}
