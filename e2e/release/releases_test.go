//go:build release

package release

// releases lists every released commit, with the newest format that it reads.
var releases = []*release{
	{commit: "3cbf5b5", format: 1},
}
