// Package buildinfo says which build of RAM-DUR is running.
package buildinfo

import "runtime/debug"

// Version returns the module version and commit, as far as the build recorded them.
func Version() string {
	info, ok := debug.ReadBuildInfo()
	if !ok {
		return "(unknown)"
	}
	version := info.Main.Version
	for _, setting := range info.Settings {
		if setting.Key == "vcs.revision" {
			version += " commit " + setting.Value
		}
	}
	return version + " " + info.GoVersion
}
