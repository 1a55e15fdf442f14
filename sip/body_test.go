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

func TestBodiesThatCannotBeRead(t *testing.T) {
	mixed := Headers{{"Content-Type", "multipart/mixed;boundary=b"}}
	parts := func(n int) string { return strings.Repeat("--b\n\nx\n", n) + "--b--" }
	for _, c := range []struct {
		headers    Headers
		body, want string
	}{
		{nil, "", ""},
		{nil, "x", "400 Bad Request: a body needs a Content-Type"},
		{Headers{{"Content-Type", "a/b"}, {"Content-Encoding", "Identity"}}, "x", ""},
		{Headers{{"Content-Type", "a/b"}, {"Content-Encoding", "gzip"}}, "x", "415"},
		{Headers{{"Content-Type", "a/b"}, {"Content-Transfer-Encoding", "base64"}}, "!", "400"},
		{mixed, parts(maxParts - 1), ""},
		{mixed, parts(maxParts), "413"},
		{mixed, "no boundary", "400"},
		{mixed, "--b\nContent-Transfer-Encoding: quoted-printable\n\n\x00\n--b--", "400"},
	} {
		_, err := (&Message{Headers: c.headers, Body: []byte(c.body)}).Parts()
		refused(t, c, err, c.want)
	}
}

func TestALoneBodyNeedsNoMultipart(t *testing.T) {
	var m Message
	m.SetBody(Part{Type: TypeFragment, Data: []byte("aGk=")})
	equal(t, "headers", m.Headers, Headers{{"Content-Type", "message/sipfrag"}})
	m.Headers = Headers{{"Content-Type", "message / sipfrag"}, {"Content-Transfer-Encoding", "BASE64"}}
	part, _ := m.Part(TypeFragment)
	equal(t, "decoded", part, &Part{Type: TypeFragment, Data: []byte("hi")})
}

func TestEachSettingIsReadOrRefused(t *testing.T) {
	for element, want := range map[string]*Settings{
		"<answer-mode>automatic<!-- x --> </answer-mode>":      {},
		`<simultaneous-sessions-support x="0" active="TRUE"/>`: {ManualAnswer: true, Simultaneous: true},
		`<incoming-session-barring active="maybe"/>`:           nil,
		strings.Repeat("<a>", 31) + strings.Repeat("</a>", 31): {ManualAnswer: true},
		strings.Repeat("<a>", 32) + strings.Repeat("</a>", 32): nil,
	} {
		got, err := ParseSettings([]byte("stray<poc-settings>"+element+"</poc-settings>"), Settings{ManualAnswer: true})
		if (err != nil) != (want == nil) || want != nil && got != *want {
			t.Errorf("%s: %+v, %v", element, got, err)
		}
	}
	_, err := ParseSettings([]byte(strings.Replace(settingsXML, "UTF-8", "unheard-of", 1)), Settings{})
	refused(t, "an unknown encoding", err, "400")
}

func TestAListHasEachUserOnceUpToItsLimit(t *testing.T) {
	var full []URI
	for range maxRecipients {
		full = append(full, NewURI(NewToken(), "h"))
	}
	got, err := ParseRecipients(RecipientList(append(full, full[0]+";again")).Data)
	refused(t, "a full list", err, "")
	equal(t, "recipients", got, full)
	_, err = ParseRecipients(RecipientList(append(full, "sip:more@h")).Data)
	equal(t, "the limit", AsRefusal(err).Limit, LimitListLength)
}
