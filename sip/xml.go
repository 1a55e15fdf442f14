package sip

import (
	"bytes"
	"encoding/xml"
	"errors"
	"io"
	"strings"

	"golang.org/x/text/encoding/htmlindex"
	"golang.org/x/text/encoding/unicode"
	"golang.org/x/text/transform"
)

const maxXMLDepth = 32

// element is an XML element that has just ended. Namespaces are ignored, since
// handsets get them wrong.
type element struct {
	xml.StartElement
	text string
}

func (e element) attribute(name string) string {
	for _, attribute := range e.Attr {
		if attribute.Name.Local == name {
			return strings.TrimSpace(attribute.Value)
		}
	}
	return ""
}

// walkXML calls visit for each element of a document whose root has that name.
func walkXML(data []byte, root string, visit func(element) error) error {
	decoder := xml.NewDecoder(transform.NewReader(bytes.NewReader(data), unicode.BOMOverride(transform.Nop)))
	decoder.CharsetReader = charsetReader
	var open []element
	for {
		token, err := decoder.Token()
		if err != nil {
			return err
		}
		switch token := token.(type) {
		case xml.StartElement:
			if len(open) == 0 && token.Name.Local != root {
				return errors.New("the root element is not " + root)
			}
			if open = append(open, element{StartElement: token}); len(open) > maxXMLDepth {
				return Refuse(StatusTooLarge, "XML elements are nested more than %d deep", maxXMLDepth).Past(LimitXMLDepth)
			}
		case xml.CharData:
			if text := bytes.TrimSpace(token); len(open) > 0 && len(text) > 0 {
				open[len(open)-1].text = string(text)
			}
		case xml.EndElement:
			last := len(open) - 1
			if err := visit(open[last]); err != nil || last == 0 {
				return err
			}
			open = open[:last]
		}
	}
}

func charsetReader(label string, input io.Reader) (io.Reader, error) {
	if strings.HasPrefix(strings.ToLower(label), "utf-16") { // its byte-order mark has had it decoded
		return input, nil
	}
	encoding, err := htmlindex.Get(label)
	if err != nil {
		return nil, err
	}
	return encoding.NewDecoder().Reader(input), nil
}
