package config

import (
	"errors"
	"fmt"
	"slices"
	"strings"

	"go.yaml.in/yaml/v3"

	"github.com/pocedge/pocedge/internal/config/textfile"
)

// key is one key of the file and the way to read its value. The YAML library's
// own decoder names neither the key nor what it expected, so this walks its tree.
type key struct {
	name     string
	required bool
	children []key
	read     func(d *decoder, path string, node *yaml.Node)
}

// decoder gathers what is wrong with one file.
type decoder struct {
	lines    map[string]int // where each key was written, by path
	problems []problem
}

type problem struct {
	line       int
	path, text string
}

func (d *decoder) report(line int, path, format string, args ...any) {
	d.problems = append(d.problems, problem{line, path, fmt.Sprintf(format, args...)})
}

func (d *decoder) mismatch(path string, node *yaml.Node, expected string) {
	got := fmt.Sprintf("%.80q", withoutSecret(node.Value))
	switch {
	case node.Kind == yaml.MappingNode:
		got = "keys and values"
	case node.Kind == yaml.SequenceNode:
		got = "a list"
	case isEmpty(node):
		got = "nothing"
	}
	d.report(node.Line, path, "expected %s, got %s", expected, got)
}

func value[T any](name string, target *T, s syntax[T]) key {
	return key{name: name, read: func(d *decoder, path string, node *yaml.Node) {
		if v, ok := scalar(d, path, node, s); ok {
			*target = v
		}
	}}
}

func scalar[T any](d *decoder, path string, node *yaml.Node, s syntax[T]) (v T, ok bool) {
	text := strings.TrimSpace(node.Value)
	if node.Kind != yaml.ScalarNode || isEmpty(node) || text == "" {
		d.mismatch(path, node, s.expected)
		return v, false
	}
	if strings.Contains(text, textfile.Unreadable) {
		d.report(node.Line, path, textfile.NotUnicode)
		return v, false
	}
	v, err := s.parse(text)
	if errors.Is(err, errSyntax) {
		d.mismatch(path, node, s.expected)
	} else if err != nil {
		d.report(node.Line, path, "%.80q %v", withoutSecret(text), err)
	}
	return v, err == nil
}

// list reads a list of values, dropping repeats. Without brackets, one value or
// several with commas between them will do.
func list[T comparable](name string, target *[]T, s syntax[T]) key {
	return key{name: name, read: func(d *decoder, path string, node *yaml.Node) {
		*target = nil
		for _, item := range splitAtCommas(node) {
			if v, ok := scalar(d, path, item, s); ok {
				*target = appendNew(*target, v)
			}
		}
	}}
}

func splitAtCommas(node *yaml.Node) (parts []*yaml.Node) {
	if node.Kind != yaml.ScalarNode || isEmpty(node) {
		return items(node)
	}
	for text := range strings.SplitSeq(node.Value, ",") {
		parts = append(parts, &yaml.Node{Kind: yaml.ScalarNode, Line: node.Line, Value: text})
	}
	return parts
}

// table reads a mapping whose keys are values too.
func table[T comparable](name string, target *map[T]T, s syntax[T]) key {
	return key{name: name, read: func(d *decoder, path string, node *yaml.Node) {
		*target = map[T]T{}
		for _, pair := range d.pairs(path, node, "lines of the form LOCAL: PUBLIC") {
			from, fromOK := scalar(d, path, pair.name, s)
			to, toOK := scalar(d, path, pair.value, s)
			if fromOK && d.claim(join(path, fmt.Sprint(from)), pair.name.Line) && toOK {
				(*target)[from] = to
			}
		}
	}}
}

// records reads a list of sections.
func records[T any](name string, target *[]T, keys func(*T) []key) key {
	return key{name: name, children: keys(new(T)), read: func(d *decoder, path string, node *yaml.Node) {
		*target = nil
		for i, item := range items(node) {
			var record T
			itemPath := fmt.Sprintf("%s[%d]", path, i)
			d.claim(itemPath, item.Line)
			section("", keys(&record)...).read(d, itemPath, item)
			*target = append(*target, record)
		}
	}}
}

func section(name string, children ...key) key {
	return key{name: name, children: children, read: func(d *decoder, path string, node *yaml.Node) {
		for _, pair := range d.pairs(path, node, "the keys "+names(children)) {
			childPath := join(path, pair.name.Value)
			i := slices.IndexFunc(children, func(k key) bool { return k.name == pair.name.Value })
			if i < 0 {
				d.report(pair.name.Line, childPath, "unknown key; %s", suggest(pair.name.Value, path, children))
			} else if d.claim(childPath, pair.name.Line) {
				children[i].read(d, childPath, pair.value)
			}
		}
		for _, child := range children {
			if _, written := d.lines[join(path, child.name)]; child.required && !written {
				d.report(node.Line, path, "the key %s is missing", child.name)
			}
		}
	}}
}

func (k key) mandatory() key {
	k.required = true
	return k
}

func (k key) atLeastOne() key {
	read := k.read
	k.read = func(d *decoder, path string, node *yaml.Node) {
		if len(items(node)) == 0 {
			d.report(node.Line, path, "expected at least one entry; leave the key out for the default")
		}
		read(d, path, node)
	}
	return k
}

// claim notes where a key was written, and refuses a second time.
func (d *decoder) claim(path string, line int) bool {
	if first, repeated := d.lines[path]; repeated {
		d.report(line, path, "written twice; the first is on line %d", first)
		return false
	}
	d.lines[path] = line
	return true
}

type pair struct{ name, value *yaml.Node }

func (d *decoder) pairs(path string, node *yaml.Node, expected string) (pairs []pair) {
	if node.Kind != yaml.MappingNode {
		if !isEmpty(node) {
			d.mismatch(path, node, expected)
		}
		return nil
	}
	for both := range slices.Chunk(node.Content, 2) {
		pairs = append(pairs, pair{resolve(both[0]), resolve(both[1])})
	}
	return pairs
}

// items reads a list, taking anything else for a list of one.
func items(node *yaml.Node) (items []*yaml.Node) {
	if isEmpty(node) {
		return nil
	}
	if node.Kind != yaml.SequenceNode {
		return []*yaml.Node{node}
	}
	for _, item := range node.Content {
		items = append(items, resolve(item))
	}
	return items
}

func resolve(node *yaml.Node) *yaml.Node {
	if node.Kind == yaml.AliasNode {
		return node.Alias
	}
	return node
}

func isEmpty(node *yaml.Node) bool { return node.ShortTag() == "!!null" }

func join(path, name string) string {
	if path == "" {
		return name
	}
	return path + "." + name
}
