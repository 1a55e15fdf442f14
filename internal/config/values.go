package config

import (
	"errors"
	"fmt"
	"path/filepath"
	"regexp"
	"strconv"
	"strings"
	"time"
	"unicode"

	"github.com/pocedge/pocedge/sip"
)

// syntax is one kind of value. Its parse returns errSyntax for text that is not
// what was expected, or an error that completes a sentence about the text.
type syntax[T any] struct {
	expected string
	parse    func(text string) (T, error)
}

var errSyntax = errors.New("not what was expected")

func oneOf[T any](choices ...T) syntax[T] {
	words := make([]string, len(choices))
	for i, choice := range choices {
		words[i] = strings.ToLower(fmt.Sprint(choice))
	}
	last := len(words) - 1
	return syntax[T]{strings.Join(words[:last], ", ") + " or " + words[last], func(text string) (none T, _ error) {
		for i, word := range words {
			if strings.EqualFold(text, word) {
				return choices[i], nil
			}
		}
		return none, errSyntax
	}}
}

var boolean = syntax[bool]{"true or false", func(text string) (bool, error) {
	switch strings.ToLower(text) {
	case "true", "yes", "on":
		return true, nil
	case "false", "no", "off":
		return false, nil
	}
	return false, errSyntax
}}

var algorithm = syntax[sip.Algorithm]{"SHA-256 or MD5", ParseAlgorithm}

// ParseAlgorithm reads a digest algorithm's name, in any case.
func ParseAlgorithm(text string) (sip.Algorithm, error) {
	switch strings.ToUpper(text) {
	case "SHA-256", "SHA256":
		return sip.SHA256, nil
	case "MD5":
		return sip.MD5, nil
	}
	return "", errSyntax
}

func number[T int | uint8](least, most T) syntax[T] {
	return syntax[T]{fmt.Sprintf("a whole number from %d to %d", least, most), func(text string) (T, error) {
		n, err := strconv.Atoi(text)
		if err != nil || n < int(least) || n > int(most) {
			return 0, errSyntax
		}
		return T(n), nil
	}}
}

func duration(least time.Duration) syntax[time.Duration] {
	const most = 7 * 24 * time.Hour
	return syntax[time.Duration]{"a time such as 500ms, 2s or 30m", func(text string) (time.Duration, error) {
		d, err := time.ParseDuration(strings.ReplaceAll(text, " ", ""))
		switch {
		case err != nil && strings.Trim(text, "0123456789.") == "":
			return 0, fmt.Errorf("has no unit; write %ss for seconds or %[1]sms for milliseconds", text)
		case err != nil:
			return 0, errSyntax
		case d < least:
			return 0, fmt.Errorf("is too short; expected at least %s", least)
		case d > most:
			return 0, errors.New("is too long; expected at most a week")
		}
		return d, nil
	}}
}

// orZero lets a time be switched off.
func orZero(s syntax[time.Duration]) syntax[time.Duration] {
	return syntax[time.Duration]{s.expected + ", or 0", func(text string) (time.Duration, error) {
		if d, err := time.ParseDuration(text); (err == nil && d == 0) || strings.EqualFold(text, "off") {
			return 0, nil
		}
		return s.parse(text)
	}}
}

var twoPorts = regexp.MustCompile(`^(\d+)\s*[-–]\s*(\d+)$`)

var portRange = syntax[PortRange]{"a range of ports such as 10000-19999", func(text string) (PortRange, error) {
	match := twoPorts.FindStringSubmatch(text)
	if match == nil {
		return PortRange{}, errSyntax
	}
	first, firstErr := strconv.ParseUint(match[1], 10, 16)
	last, lastErr := strconv.ParseUint(match[2], 10, 16)
	switch {
	case firstErr != nil || lastErr != nil || first < 1024:
		return PortRange{}, errors.New("is out of range; expected ports from 1024 to 65535")
	case last < first:
		return PortRange{}, errors.New("runs backwards; expected the lower port first")
	case last < first+first%2+3:
		return PortRange{}, errors.New("is too small; one leg takes four ports, starting at an even one")
	}
	return PortRange{uint16(first), uint16(last)}, nil
}}

// realm goes between quotes in a challenge.
var realm = syntax[string]{"a name without quotes or backslashes", func(text string) (string, error) {
	if strings.ContainsAny(text, `"\`) || strings.ContainsFunc(text, unicode.IsControl) {
		return "", errSyntax
	}
	return text, nil
}}

func pathFrom(folder string) syntax[string] {
	return syntax[string]{"a path", func(text string) (string, error) {
		if filepath.IsAbs(text) {
			return filepath.Clean(text), nil
		}
		return filepath.Join(folder, text), nil
	}}
}
