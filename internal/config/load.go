package config

import (
	"errors"
	"fmt"
	"io"
	"path/filepath"
	"regexp"
	"slices"
	"strconv"
	"strings"
	"unicode"

	"go.yaml.in/yaml/v3"

	"github.com/pocedge/pocedge/internal/config/textfile"
)

const sizeLimit = 4 << 20

// Load reads a configuration file. The error has a line for each mistake, in
// the form FILE:LINE: KEY: PROBLEM. Load looks at no other file and not at the host.
func Load(path string) (Config, error) {
	folder, err := filepath.Abs(filepath.Dir(path))
	if err != nil {
		return Config{}, err
	}
	c := omitted()
	if err := readFile(path, c.keys(folder), func(d *decoder) { c.derive(); d.crossCheck(&c) }); err != nil {
		return Config{}, err
	}
	return c, nil
}

// readFile reads a file into its keys, and then has check judge them together.
func readFile(path string, keys []key, check func(*decoder)) error {
	text, err := textfile.Read(path, sizeLimit)
	if err != nil {
		return err
	}
	d := &decoder{lines: map[string]int{}}
	if root := d.parse(text); root != nil {
		section("", keys...).read(d, "", root)
	}
	check(d)
	return d.err(path)
}

// LoadOrDefault is Load, or Default if no path is given.
func LoadOrDefault(path string) (Config, error) {
	if path == "" {
		return Default(), nil
	}
	return Load(path)
}

// parse returns the file's one document, or nil if it has none or is not YAML.
func (d *decoder) parse(text string) (root *yaml.Node) {
	documents := yaml.NewDecoder(strings.NewReader(text))
	for {
		var document yaml.Node
		switch err := documents.Decode(&document); {
		case errors.Is(err, io.EOF):
			return root
		case err != nil:
			d.explain(err, strings.Split(text, "\n"))
			return nil
		case isEmpty(document.Content[0]):
		case root != nil:
			d.report(document.Line, "", "a second document starts here; remove the --- line")
			return root
		default:
			root = document.Content[0]
		}
	}
}

var yamlError = regexp.MustCompile(`^yaml: (?:line (\d+): )?`)

// commonMistakes are the usual ways to get YAML wrong in this file. The library reports
// them obscurely, and often at the line where the enclosing section began.
var commonMistakes = []struct {
	pattern *regexp.Regexp
	advice  string
}{
	{regexp.MustCompile(`^ *\t\s*[^\s#]`), "indented with a tab; YAML takes only spaces"},
	{regexp.MustCompile("^ *```"), "a Markdown fence is not YAML; remove this line"},
	{regexp.MustCompile(`^[^#]*domain: +\*`), `a domain that starts with * needs quotes, as in "*"`},
	{
		regexp.MustCompile(`^[^#"']*(\[.*://\[|[\[{,] *::|[:-] +\[[0-9a-fA-F:]+\]:)`),
		`this IPv6 address needs quotes, as in "::1" or "udp://[::1]:5060"`,
	},
}

func (d *decoder) explain(err error, lines []string) {
	for i, line := range lines {
		for _, slip := range commonMistakes {
			if slip.pattern.MatchString(line) {
				d.report(i+1, "", "%s", slip.advice)
			}
		}
	}
	if len(d.problems) > 0 {
		return
	}
	line, text := 1, err.Error()
	if match := yamlError.FindStringSubmatch(text); match != nil {
		line, _ = strconv.Atoi(match[1]) // absent on the first line
		text = text[len(match[0]):]
	}
	d.report(max(line, 1), "", "not valid YAML at or after this line: %s", text)
}

func (d *decoder) err(file string) error {
	slices.SortStableFunc(d.problems, func(a, b problem) int { return a.line - b.line })
	errs := make([]error, len(d.problems))
	for i, p := range d.problems {
		if strings.ContainsFunc(p.path, unicode.IsControl) {
			p.path = strconv.Quote(p.path)
		}
		if p.path != "" {
			p.text = p.path + ": " + p.text
		}
		errs[i] = fmt.Errorf("%s:%d: %s", file, p.line, p.text)
	}
	return errors.Join(errs...)
}
