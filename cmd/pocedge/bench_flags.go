package main

import (
	"errors"
	"fmt"
	"net/netip"
	"slices"
	"strconv"
	"strings"
	"time"
)

// checkedFlag is a flag that refuses a bad value as it is read.
type checkedFlag struct {
	kind string
	show func() string
	set  func(string) error
}

func (f checkedFlag) Type() string          { return f.kind }
func (f checkedFlag) String() string        { return f.show() }
func (f checkedFlag) Set(text string) error { return f.set(text) }

func single[T comparable](value *T, kind string, parse func(string) (T, error)) checkedFlag {
	show := func() string {
		if *value == *new(T) {
			return ""
		}
		return fmt.Sprint(*value)
	}
	return checkedFlag{kind, show, func(text string) (err error) {
		*value, err = parse(strings.TrimSpace(text))
		return err
	}}
}

// listOf takes items between commas, in one flag or several, and keeps each once.
func listOf[T comparable](list *[]T, parse func(string) (T, error)) checkedFlag {
	var given []T
	show := func() string { return strings.ReplaceAll(strings.Trim(fmt.Sprint(*list), "[]"), " ", ",") }
	return checkedFlag{"list", show, func(text string) error {
		for _, word := range strings.FieldsFunc(text, func(r rune) bool { return r == ',' || r == ' ' }) {
			item, err := parse(word)
			if err != nil {
				return err
			}
			if !slices.Contains(given, item) {
				given = append(given, item)
			}
		}
		if *list = given; given == nil {
			return errors.New("the list is empty")
		}
		return nil
	}}
}

func oneOf[T ~string](choices []T) func(string) (T, error) {
	return func(text string) (T, error) {
		if choice := T(strings.ToLower(text)); slices.Contains(choices, choice) {
			return choice, nil
		}
		return "", fmt.Errorf("%q is not one of %v", text, choices)
	}
}

func countUpTo(most int) func(string) (int, error) {
	return func(text string) (int, error) {
		n, err := strconv.Atoi(text)
		if err != nil || n < 1 || n > most {
			return 0, fmt.Errorf("%q is not a number from 1 to %d", text, most)
		}
		return n, nil
	}
}

func between(least, most time.Duration) func(string) (time.Duration, error) {
	return func(text string) (time.Duration, error) {
		d, err := time.ParseDuration(text)
		if err != nil || d < least || d > most {
			return 0, fmt.Errorf("want a duration from %s to %s", least, most)
		}
		return d, nil
	}
}

// oneHost takes the address of one host, and no name: a load goes only where it was plainly aimed.
func oneHost(text string) (netip.Addr, error) {
	address, err := netip.ParseAddr(text)
	if address = address.Unmap(); err != nil || !address.IsGlobalUnicast() && !address.IsLoopback() {
		return netip.Addr{}, errors.New("want the IP address of one host, and not a link-local one")
	}
	return address, nil
}

// sipSocket takes IP, IP:PORT or udp://IP:PORT.
func sipSocket(text string) (netip.AddrPort, error) {
	text = strings.TrimPrefix(strings.ToLower(text), "udp://")
	port := uint16(5060)
	if socket, err := netip.ParseAddrPort(text); err == nil {
		text, port = socket.Addr().String(), socket.Port()
	}
	address, err := oneHost(text)
	return netip.AddrPortFrom(address, port), err
}
