// Package version tells which release this binary is.
package version

import (
	"runtime/debug"
	"strings"
)

// release is set by the Makefile, through the linker.
var release string

// String is the version of the package, or else the one that Go stamped on the module.
func String() string {
	if release != "" {
		return release
	}
	if info, ok := debug.ReadBuildInfo(); ok && strings.HasPrefix(info.Main.Version, "v") {
		return info.Main.Version[1:]
	}
	return "unknown"
}
