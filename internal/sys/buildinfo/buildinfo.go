// Package buildinfo says which build of RAM-DUR is running.
package buildinfo

import (
	"cmp"
	"runtime/debug"
)

// The scripts set these through the linker, as Go does not always record a commit.
var version, commit string

// Version returns the version and commit, as far as the build recorded them.
func Version() string {
	info, ok := debug.ReadBuildInfo()
	if !ok {
		return "(unknown)"
	}
	text, revision := cmp.Or(version, info.Main.Version), commit
	for _, setting := range info.Settings {
		if setting.Key == "vcs.revision" {
			revision = cmp.Or(revision, setting.Value)
		}
	}
	if revision != "" {
		text += " commit " + revision
	}
	return text + " " + info.GoVersion
}
