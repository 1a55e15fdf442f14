package sip

import (
	"fmt"
	"strconv"
	"strings"
)

// Settings are what a user publishes as poc-settings (RFC 4354).
type Settings struct {
	ManualAnswer bool
	Barred       bool // no incoming calls
	Simultaneous bool // takes several calls at once
}

// ParseSettings reads a poc-settings document. What it leaves out keeps its
// value in defaults. The error is a Refusal.
func ParseSettings(data []byte, defaults Settings) (Settings, error) {
	s := defaults
	err := walkXML(data, "poc-settings", func(e element) (err error) {
		switch e.Name.Local {
		case "incoming-session-barring":
			s.Barred, err = e.active()
		case "simultaneous-sessions-support":
			s.Simultaneous, err = e.active()
		case "answer-mode":
			if s.ManualAnswer = strings.EqualFold(e.text, "manual"); !s.ManualAnswer && !strings.EqualFold(e.text, "automatic") {
				err = fmt.Errorf("answer-mode is %q, not automatic or manual", e.text)
			}
		}
		return err
	})
	if err != nil {
		return Settings{}, badInput("poc-settings", err)
	}
	return s, nil
}

func (e element) active() (bool, error) {
	active, err := strconv.ParseBool(strings.ToLower(e.attribute("active")))
	if err != nil {
		return false, fmt.Errorf("%s needs active=\"true\" or \"false\"", e.Name.Local)
	}
	return active, nil
}
