//go:build release

package release

import (
	"fmt"
	"path/filepath"
	"regexp"
	"strings"
	"testing"
)

var (
	verbLine = regexp.MustCompile(`(?m)^  [a-z].*?(  |$)`)
	verbName = regexp.MustCompile(`(?:^ |,) ([a-z][a-z-]*)`)
)

func TestVerbsOfTheClusterScriptStay(t *testing.T) {
	eachRelease(t, func(t *testing.T, old *release) {
		var verbs []string
		for _, line := range verbLine.FindAllString(old.script(t, "help").run(t).want(t, 0), -1) {
			for _, match := range verbName.FindAllStringSubmatch(line, -1) {
				verbs = append(verbs, match[1])
			}
		}
		keeps(t, old, func(b build) surface {
			// With too many arguments a verb does nothing, but is refused otherwise than an unknown one.
			refusal := func(verb string) string { return b.script(t, verb, "1", "2", "3", "4").run(t).stderr }
			s, unknown := surface{}, refusal("nonsense")
			for _, verb := range verbs {
				if refusal(verb) != strings.ReplaceAll(unknown, "nonsense", verb) {
					s["verb cluster.sh "+verb] = ""
				}
			}
			return s
		})
	})
}

// script is a run of cluster.sh that has no cluster.
func (b build) script(t *testing.T, args ...string) invocation {
	env := []string{"RAMDUR_DIR=" + t.TempDir(), "RAMDUR_BIN=" + b.bin, fmt.Sprint("RAMDUR_BASE_PORT=", closedAddr(t, "127.0.0.1").Port())}
	return invocation{path: filepath.Join(b.src, "scripts", "cluster.sh"), args: args, env: env}
}
