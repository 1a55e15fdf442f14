package config

import (
	"fmt"
	"strings"
)

// suggest says what may have been meant by an unknown key in the section at path.
func suggest(unknown, path string, known []key) string {
	nearest, least := "", min(len(unknown)/3+1, 3)
	for _, k := range known {
		if d := editDistance(strings.ToLower(unknown), k.name); d < least {
			nearest, least = k.name, d
		}
	}
	if nearest != "" {
		return fmt.Sprintf("did you mean %s?", nearest)
	}

	// A real key at the wrong depth: one level out, or one in.
	var homes []string
	for _, candidate := range paths("", new(Config).keys("")) {
		if strings.HasSuffix("."+candidate, "."+unknown) && related(strings.TrimSuffix(candidate, unknown), path) {
			homes = append(homes, candidate)
		}
	}
	if len(homes) > 0 {
		return fmt.Sprintf("did you mean %s? Check the indentation", strings.Join(homes, " or "))
	}
	return "expected one of " + names(known)
}

func related(a, b string) bool { return strings.HasPrefix(a, b) || strings.HasPrefix(b, a) }

// paths lists every key under a section, as in "access.media.ports".
func paths(path string, keys []key) (all []string) {
	for _, k := range keys {
		all = append(all, join(path, k.name))
		all = append(all, paths(join(path, k.name), k.children)...)
	}
	return all
}

func names(keys []key) string {
	all := make([]string, len(keys))
	for i, k := range keys {
		all[i] = k.name
	}
	return strings.Join(all, ", ")
}

// editDistance counts the insertions, deletions, changes and swaps of neighbours from a to b.
func editDistance(a, b string) int {
	var older, previous, row []int
	for i := range len(a) + 1 {
		older, previous, row = previous, row, make([]int, len(b)+1)
		for j := range row {
			switch {
			case i == 0 || j == 0:
				row[j] = i + j
			case a[i-1] == b[j-1]:
				row[j] = previous[j-1]
			case i > 1 && j > 1 && a[i-1] == b[j-2] && a[i-2] == b[j-1]:
				row[j] = 1 + min(older[j-2], previous[j], row[j-1])
			default:
				row[j] = 1 + min(previous[j-1], previous[j], row[j-1])
			}
		}
	}
	return row[len(b)]
}
