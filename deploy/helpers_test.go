package deploy

import (
	"io"
	"net/http"
	"os"
	"os/exec"
	"regexp"
	"strconv"
	"strings"
	"testing"

	"github.com/pocedge/pocedge/internal/testkit/testenv"
)

func must(t *testing.T, err error) {
	t.Helper()
	if err != nil {
		t.Fatal(err)
	}
}

func read(t *testing.T, path string) string {
	t.Helper()
	text, err := os.ReadFile(path)
	must(t, err)
	return string(text)
}

func run(t *testing.T, command *exec.Cmd) string {
	t.Helper()
	output, err := command.CombinedOutput()
	if err != nil {
		t.Fatalf("%s: %v\n%s", command, err, output)
	}
	return strings.TrimSpace(string(output))
}

func contains(t *testing.T, output string, texts ...string) {
	t.Helper()
	for _, text := range texts {
		if !strings.Contains(output, text) {
			t.Errorf("%q is missing from:\n%s", text, output)
		}
	}
}

// scrape returns the metrics of the edge on a host.
func scrape(t *testing.T, host *testenv.Host, token string) string {
	t.Helper()
	request, err := http.NewRequestWithContext(t.Context(), http.MethodGet, "http://127.0.0.1:9360/metrics", nil)
	must(t, err)
	if token != "" {
		request.Header.Set("Authorization", "Bearer "+token)
	}
	response, err := (&http.Transport{DialContext: host.DialContext, DisableKeepAlives: true}).RoundTrip(request)
	must(t, err)
	defer response.Body.Close()
	body, err := io.ReadAll(response.Body)
	if err != nil || response.StatusCode != http.StatusOK {
		t.Fatalf("/metrics: %s, %v\n%s", response.Status, err, body)
	}
	return string(body)
}

func awaitKernelPackets(t *testing.T, edge *testenv.Host, token string) {
	t.Helper()
	count := func() float64 {
		found := regexp.MustCompile(`pocedge_packets_total{path="kernel"} (\S+)`).FindStringSubmatch(scrape(t, edge, token))
		packets, err := strconv.ParseFloat(found[1], 64)
		must(t, err)
		return packets
	}
	before := count()
	testenv.Eventually(t, "packets on the kernel path", func() bool { return count() > before+10 })
}
