package deploy

import (
	"encoding/json"
	"os"
	"os/exec"
	"path/filepath"
	"regexp"
	"strings"
	"testing"

	"go.yaml.in/yaml/v3"

	"github.com/pocedge/pocedge/internal/testkit/testenv"
)

type rule struct {
	Alert       string            `yaml:"alert"`
	Expr        string            `yaml:"expr"`
	Annotations map[string]string `yaml:"annotations,omitempty"`
}

type ruleGroup struct {
	Name  string
	Rules []rule
}

type ruleFile struct{ Groups []ruleGroup }

func alerts(t *testing.T) []rule {
	var file ruleFile
	must(t, yaml.Unmarshal([]byte(read(t, "prometheus/alerts.yaml")), &file))
	return file.Groups[0].Rules
}

// queries returns the dashboard's, as rules with Grafana's variables filled in.
func queries(t *testing.T) (rules []rule) {
	var dashboard struct {
		Panels []struct {
			Title   string
			Targets []struct{ RefID, Expr string }
		}
	}
	must(t, json.Unmarshal([]byte(read(t, "grafana/dashboard.json")), &dashboard))
	variables := strings.NewReplacer("$instance", ".*", "$__rate_interval", "1m")
	for _, panel := range dashboard.Panels {
		for _, target := range panel.Targets {
			rules = append(rules, rule{Alert: panel.Title + " " + target.RefID, Expr: variables.Replace(target.Expr)})
		}
	}
	if len(rules) == 0 {
		t.Fatal("the dashboard has no query")
	}
	return rules
}

func TestAlertsFireWhenTheyShould(t *testing.T) {
	promtool := testenv.NeedProgram(t, "promtool")
	run(t, exec.Command(promtool, "check", "rules", "--lint-fatal", "prometheus/alerts.yaml"))
	run(t, exec.Command(promtool, "test", "rules", "prometheus/alerts_test.yaml"))

	headings := strings.ToLower(read(t, "../docs/troubleshooting.md"))
	for _, alert := range alerts(t) {
		contains(t, read(t, "prometheus/alerts_test.yaml"), "alertname: "+alert.Alert+"\n")
		_, section, _ := strings.Cut(alert.Annotations["runbook"], "#")
		if !strings.Contains(headings, "## "+strings.ReplaceAll(section, "-", " ")+"\n") {
			t.Errorf("%s: troubleshooting.md has no section %q", alert.Alert, section)
		}
	}
}

func TestDashboardQueriesParse(t *testing.T) {
	text, err := yaml.Marshal(ruleFile{[]ruleGroup{{"dashboard", queries(t)}}})
	must(t, err)
	path := filepath.Join(t.TempDir(), "rules.yaml")
	must(t, os.WriteFile(path, text, 0o600))
	run(t, exec.Command(testenv.NeedProgram(t, "promtool"), "check", "rules", path))
}

// TestEveryMetricExists covers the values that a query picks a label by, too.
func TestEveryMetricExists(t *testing.T) {
	metrics := callThroughPod(t) + standby(t)
	selector := regexp.MustCompile(`\b((?:pocedge|process|go)_\w+)(\{[^}]*\})?`)
	matcher := regexp.MustCompile(`(\w+)(?:=|=~|!=|!~)"([^"]*)"`)
	for _, rule := range append(alerts(t), queries(t)...) {
		for _, found := range selector.FindAllStringSubmatch(rule.Expr, -1) {
			series := strings.Join(regexp.MustCompile(`(?m)^`+found[1]+`[{ ].*`).FindAllString(metrics, -1), "\n")
			if series == "" {
				t.Errorf("%s: the edge has no %s", rule.Alert, found[1])
			}
			for _, label := range matcher.FindAllStringSubmatch(found[2], -1) {
				if label[1] == "job" || label[1] == "instance" { // Prometheus adds these
					continue
				}
				for value := range strings.SplitSeq(label[2], "|") {
					contains(t, series, label[1]+`="`+value+`"`)
				}
			}
		}
	}
}

// standby returns the metrics of a cluster's node that finds no Redis.
func standby(t *testing.T) (metrics string) {
	host, path := testenv.NewHost(t), filepath.Join(t.TempDir(), "pocedge.yaml")
	must(t, os.WriteFile(path, []byte(`state: {redis: {addresses: ["127.0.0.1:6379"]}}`), 0o600))
	host.Run(exec.Command(testenv.Binary(t), "serve", "-c", path)).Await("admin=")
	return scrape(t, host, "")
}
