//go:build release

package release

import (
	"encoding/json"
	"net"
	"net/netip"
	"os"
	"path/filepath"
	"slices"
	"strings"
	"testing"

	"github.com/ramdur/ramdur/internal/rig/local"
)

func TestExitCodesAndJSONResultsStay(t *testing.T) {
	eachRelease(t, func(t *testing.T, old *release) {
		keeps(t, old, func(b build) surface {
			s, dir, nodes := surface{}, t.TempDir(), start(t, b, 1, 1)
			for name, content := range scenarioFiles {
				must(t, os.WriteFile(filepath.Join(dir, name), []byte(content), 0o644))
			}
			for _, group := range scenarios {
				for _, line := range group.lines {
					switch o := nodes.scenario(b, dir, line).run(t); {
					case o.code != group.exitCode:
						t.Errorf("the exit code of `%s` is %d in %s, want %d\n%s", line, o.code, b.name, group.exitCode, o.stderr)
					case o.code == 0 && strings.Contains(line, "--json"):
						for result := range strings.Lines(o.stdout) {
							s.addJSON(t, "JSON of `"+line+"`: $", json.RawMessage(result))
						}
					}
				}
			}
			for _, name := range slices.Backward(nodes.names()) {
				nodes.stop(name) // which must exit with 0
			}
			return s
		})
	})
}

// scenario reads a line of scenarios. A durclient that it gives no address gets the core's.
func (s site) scenario(b build, dir, line string) invocation {
	t, core := s.t, s.spec("core1").Addr
	words := strings.Fields(strings.NewReplacer("$CORE", core, "$CLOSED", closedAddr(t, local.Loopback()).String()).Replace(line))
	first := slices.IndexFunc(words, func(word string) bool { return !strings.Contains(word, "=") })
	i := invocation{path: b.path(words[first])}
	switch {
	case words[first] == "cluster.sh":
		i = b.script(t)
	case words[first] == "durclient" && !strings.Contains(strings.ToLower(line), "addr"):
		i = s.durclientAt(core, b)
	}
	i.dir, i.env, i.args = dir, append(i.env, words[:first]...), append(i.args, words[first+1:]...)
	if at := slices.Index(i.args, "<"); at >= 0 {
		i.args, i.stdin = i.args[:at], scenarioFiles[i.args[at+1]]
	}
	if at := slices.Index(i.args, ">"); at >= 0 {
		readOnly, err := os.Open(os.DevNull)
		must(t, err)
		t.Cleanup(func() { must(t, readOnly.Close()) })
		i.args, i.stdout = i.args[:at], readOnly
	}
	return i
}

// closedAddr returns an address of a loopback host where nothing listens.
func closedAddr(t *testing.T, host string) netip.AddrPort {
	listener, err := net.Listen("tcp", host+":0")
	must(t, err)
	must(t, listener.Close())
	return netip.MustParseAddrPort(listener.Addr().String())
}
