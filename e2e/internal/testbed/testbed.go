// Package testbed has what the end-to-end tests share: a network, a configuration and the admin port.
package testbed

import (
	"io"
	"net/http"
	"strconv"
	"strings"
	"testing"

	"go.yaml.in/yaml/v3"

	"github.com/pocedge/pocedge/internal/testkit/testenv"
)

// Network returns three hosts with no way out:
//
//	handset 192.0.2.2 ── 192.0.2.1 edge 198.51.100.1 ── 198.51.100.2 core
//	   2001:db8:a::2     2001:db8:a::1  2001:db8:c::1    2001:db8:c::2
//
// The edge's devices are named access and core, and the others eth0.
func Network(t testing.TB) (handset, edge, core *testenv.Host) {
	t.Helper()
	handset, edge, core = testenv.NewHost(t), testenv.NewHost(t), testenv.NewHost(t)
	near, far := handset.End("eth0", "192.0.2.2/24", "2001:db8:a::2/64"), core.End("eth0", "198.51.100.2/24", "2001:db8:c::2/64")
	near.GRO, far.GRO = true, true
	testenv.Join(t, near, edge.End("access", "192.0.2.1/24", "2001:db8:a::1/64"))
	testenv.Join(t, far, edge.End("core", "198.51.100.1/24", "2001:db8:c::1/64"))
	return handset, edge, core
}

// Settings are keys of the configuration, such as "timers.t15", with values in YAML.
type Settings map[string]string

// YAML returns the text of a configuration file.
func (s Settings) YAML(t testing.TB) string {
	t.Helper()
	type section = map[string]any
	root := section{}
	for path, text := range s {
		var value any
		Must(t, yaml.Unmarshal([]byte(text), &value))
		at, keys := root, strings.Split(path, ".")
		for _, key := range keys[:len(keys)-1] {
			if at[key] == nil {
				at[key] = section{}
			}
			at = at[key].(section)
		}
		at[keys[len(keys)-1]] = value
	}
	text, err := yaml.Marshal(root)
	Must(t, err)
	return string(text)
}

// Get asks the admin port of the edge on a host, and reports whether it answered 200.
func Get(edge *testenv.Host, path string) (body string, ok bool) {
	client := http.Client{Timeout: testenv.Patience, Transport: &http.Transport{DialContext: edge.DialContext, DisableKeepAlives: true}}
	response, err := client.Get("http://127.0.0.1:9360" + path)
	if err != nil {
		return "", false
	}
	defer response.Body.Close()
	text, err := io.ReadAll(response.Body)
	return string(text), err == nil && response.StatusCode == http.StatusOK
}

// Sum adds up the series of a page of metrics that begin with prefix, of which there must be one.
func Sum(t testing.TB, metrics, prefix string) int {
	t.Helper()
	sum, found := 0.0, false
	for line := range strings.Lines(metrics) {
		if strings.HasPrefix(line, prefix) {
			value, err := strconv.ParseFloat(strings.TrimSpace(line[strings.LastIndex(line, " "):]), 64)
			Must(t, err)
			sum, found = sum+value, true
		}
	}
	if !found {
		t.Fatalf("no metric %s in:\n%s", prefix, metrics)
	}
	return int(sum)
}

// Must ends the test on an error.
func Must(t testing.TB, err error) {
	t.Helper()
	if err != nil {
		t.Fatal(err)
	}
}
