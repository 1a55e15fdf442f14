package api

import (
	"fmt"
	"strings"

	"github.com/pocedge/pocedge/internal/config/textfile"
)

const (
	minToken = 16
	maxToken = 4096
)

// ReadToken returns the token in a file, for the server and its clients alike.
func ReadToken(path string) (string, error) {
	text, err := textfile.Read(path, maxToken)
	if err != nil {
		return "", err
	}
	token := strings.TrimSpace(text)
	if len(token) < minToken || strings.ContainsFunc(token, func(r rune) bool { return r <= ' ' || r > '~' }) {
		return "", fmt.Errorf("%s must hold one word of at least %d ASCII characters, such as `openssl rand -hex 16` prints", path, minToken)
	}
	return token, nil
}
