// Package scrape reads an edge's admin pages as a monitoring system would, for the tools that run an edge of their own.
package scrape

import (
	"context"
	"fmt"
	"io"
	"net/http"
	"strconv"
	"strings"
)

// Admin is an edge's admin port.
type Admin struct {
	URL    string
	Client http.Client
}

// Get returns a page, unless the answer is other than 200.
func (a *Admin) Get(ctx context.Context, path string) ([]byte, error) {
	request, err := http.NewRequestWithContext(ctx, http.MethodGet, a.URL+path, nil)
	if err != nil {
		return nil, err
	}
	response, err := a.Client.Do(request)
	if err != nil {
		return nil, err
	}
	defer response.Body.Close()
	if response.StatusCode != http.StatusOK {
		return nil, fmt.Errorf("the edge answers %s with %s", path, response.Status)
	}
	return io.ReadAll(response.Body)
}

// Numbers reads from a page the lines that give a name, a space and a number. Every name must be there.
func (a *Admin) Numbers(ctx context.Context, path string, into map[string]*float64) error {
	page, err := a.Get(ctx, path)
	if err != nil {
		return err
	}
	for name, number := range into {
		_, rest, _ := strings.Cut("\n"+string(page), "\n"+name+" ")
		rest, _, _ = strings.Cut(rest, "\n")
		if *number, err = strconv.ParseFloat(rest, 64); err != nil {
			return fmt.Errorf("the edge's %s has no %s", path, name)
		}
	}
	return nil
}
