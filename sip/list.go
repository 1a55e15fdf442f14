package sip

import (
	"bytes"
	"encoding/xml"
	"errors"
)

const maxRecipients = 500

// ParseRecipients reads a resource list (RFC 4826) and returns each user once.
// The error is a Refusal.
func ParseRecipients(data []byte) ([]URI, error) {
	var recipients []URI
	seen := map[URI]bool{}
	err := walkXML(data, "resource-lists", func(e element) error {
		if e.Name.Local != "entry" {
			return nil
		}
		uri, err := ParseURI(e.attribute("uri"))
		if err != nil || seen[uri.AOR()] {
			return err
		}
		seen[uri.AOR()] = true
		if recipients = append(recipients, uri); len(recipients) > maxRecipients {
			return Refuse(StatusTooLarge, "the list has more than %d entries", maxRecipients).Past(LimitListLength)
		}
		return nil
	})
	if err == nil && len(recipients) == 0 {
		err = errors.New("no entry")
	}
	if err != nil {
		return nil, badInput("recipient list", err)
	}
	return recipients, nil
}

// RecipientList returns the body part that invites these users (RFC 5366).
func RecipientList(recipients []URI) Part {
	var list bytes.Buffer
	list.WriteString(xml.Header + `<resource-lists xmlns="urn:ietf:params:xml:ns:resource-lists"><list>`)
	for _, uri := range recipients {
		list.WriteString(`<entry uri="`)
		_ = xml.EscapeText(&list, []byte(uri)) // writes to memory
		list.WriteString(`"/>`)
	}
	list.WriteString("</list></resource-lists>\r\n")
	return Part{Type: TypeResourceList, Disposition: "recipient-list", Data: list.Bytes()}
}
