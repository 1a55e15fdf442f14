package sip

import (
	"bytes"
	"encoding/base64"
	"io"
	"mime/multipart"
	"net/textproto"
	"slices"
	"strings"
)

const maxParts = 16

// ContentType is a media type in lower case, without parameters.
type ContentType string

// The bodies of push-to-talk.
const (
	TypeSDP          ContentType = "application/sdp"
	TypeResourceList ContentType = "application/resource-lists+xml"
	TypeSettings     ContentType = "application/poc-settings+xml"
	TypeFragment     ContentType = "message/sipfrag"
)

// Part is a body, or one part of a multipart body.
type Part struct {
	Type        ContentType
	Disposition string
	ID          string // Content-ID, without angle brackets
	Data        []byte
}

// Parts returns the body's parts: one unless it is multipart, and none if it is
// empty. The error is a Refusal.
func (m *Message) Parts() ([]Part, error) {
	if len(m.Body) == 0 {
		return nil, nil
	}
	if encoding, _ := m.Headers.Token("Content-Encoding"); encoding != "" && encoding != "identity" {
		return nil, Refuse(StatusUnsupportedMediaType, "bodies must not be compressed").With("Accept-Encoding", "identity")
	}
	if m.Headers.Get("Content-Type") == "" {
		return nil, Refuse(StatusBadRequest, "a body needs a Content-Type")
	}
	var walk partWalk
	if err := walk.add(m.Headers, m.Body); err != nil {
		return nil, badInput("multipart body", err)
	}
	return walk.parts, nil
}

// Part returns the first part of that type, or nil. The error is a Refusal.
func (m *Message) Part(contentType ContentType) (*Part, error) {
	parts, err := m.Parts()
	if i := slices.IndexFunc(parts, func(p Part) bool { return p.Type == contentType }); i >= 0 {
		return &parts[i], nil
	}
	return nil, err
}

// partWalk flattens nested multiparts. Containers count toward the limit, which bounds the depth too.
type partWalk struct {
	parts []Part
	seen  int
}

func (w *partWalk) add(headers Headers, data []byte) error {
	if w.seen++; w.seen > maxParts {
		return Refuse(StatusTooLarge, "the body has more than %d parts", maxParts).Past(LimitBodyParts)
	}
	contentType, params := headers.Token("Content-Type")
	contentType = strings.Join(strings.Fields(contentType), "")
	if strings.HasPrefix(contentType, "multipart/") {
		return w.addAll(multipart.NewReader(bytes.NewReader(data), params.Get("boundary")))
	}
	if encoding, _ := headers.Token("Content-Transfer-Encoding"); encoding == "base64" {
		var err error
		if data, err = base64.StdEncoding.DecodeString(string(data)); err != nil {
			return err
		}
	}
	w.parts = append(w.parts, Part{
		Type: ContentType(contentType), Disposition: headers.Get("Content-Disposition"),
		ID: strings.Trim(headers.Get("Content-ID"), "<>"), Data: data,
	})
	return nil
}

func (w *partWalk) addAll(reader *multipart.Reader) error {
	for {
		part, err := reader.NextPart()
		if err == io.EOF { //nolint:errorlint // a wrapped EOF means that the last boundary is missing
			return nil
		} else if err != nil {
			return err
		}
		data, err := io.ReadAll(part)
		if err != nil {
			return err
		}
		var headers Headers
		for name, values := range part.Header {
			headers.Add(longName(name), values[0])
		}
		if err := w.add(headers, data); err != nil {
			return err
		}
	}
}

// SetBody gives a message without a body these parts, as multipart/mixed if there are several.
func (m *Message) SetBody(parts ...Part) {
	if len(parts) == 1 {
		m.Headers, m.Body = append(m.Headers, parts[0].headers()...), parts[0].Data
		return
	}
	var body bytes.Buffer
	writer := multipart.NewWriter(&body)
	// Nothing below can fail: the boundary is a token and the writes go to memory.
	_ = writer.SetBoundary(NewToken())
	for _, part := range parts {
		header := textproto.MIMEHeader{}
		for _, line := range part.headers() {
			header[string(line.Name)] = []string{oneLine(line.Value)}
		}
		content, _ := writer.CreatePart(header)
		_, _ = content.Write(part.Data)
	}
	_ = writer.Close()
	m.Headers.Add("Content-Type", "multipart/mixed;boundary="+writer.Boundary())
	m.Body = body.Bytes()
}

func (p Part) headers() Headers {
	headers := Headers{{"Content-Type", string(p.Type)}}
	if p.Disposition != "" {
		headers.Add("Content-Disposition", p.Disposition)
	}
	if p.ID != "" {
		headers.Add("Content-ID", "<"+p.ID+">")
	}
	return headers
}
