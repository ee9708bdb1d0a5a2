package environ

import (
	"os"
	"path/filepath"
	"regexp"
	"slices"
	"strings"
	"testing"
)

func TestAStrayIsGivenTheNearestName(t *testing.T) {
	for name, want := range map[string]string{
		"RAMDUR_JOINS": "RAMDUR_JOIN", "RAMDUR_JION": "RAMDUR_JOIN", "ramdur_join": "RAMDUR_JOIN", "RAMDUR_JOIN_ADDRS": "RAMDUR_JOIN",
		"RAMDUR_DATADIR": "RAMDUR_DATA_DIR", "RAMDUR_MAX-MEMORY": "RAMDUR_MAX_MEMORY", "RAMDUR_ADDRESS": "RAMDUR_ADDR",
		"RAMDUR_TLS_CERT_FILE": "RAMDUR_TLS_CERT", "RAMDUR_LISTEN_PORT": "RAMDUR_LISTEN", "RAMDUR_HTTP": "RAMDUR_HTTP_LISTEN",
		"RAMDUR_COLOUR": "", "RAMDUR_": "",
	} {
		if got := Strays([]string{name + "=7400"}); !slices.Equal(got, []Stray{{name, want}}) {
			t.Errorf("%s gives %v, want %s", name, got, want)
		}
	}
	if got := Strays([]string{prefix + strings.Repeat("X", 1<<17)}); len(got) != 1 || len(got[0].Name) != maxNameBytes {
		t.Errorf("a long name gives %.200v", got)
	}
}

func TestWhatOthersSetIsNoStray(t *testing.T) {
	if got := Strays(strings.Fields(`PATH=/bin RAMDURABLE=1 RAMDUR_JOIN= RAMDUR_SERVICE_HOST=h RAMDUR_SERVICE_PORT=7400 RAMDUR_SERVICE_PORT_REDIS=6379
		RAMDUR_PORT=tcp://h:7400 RAMDUR_PORT_7400_TCP=tcp://h:7400 RAMDUR_PORT_7400_TCP_ADDR=h RAMDUR_CORE_SERVICE_HOST=h RAMDUR_CORE_PORT=tcp://h:7400
		RAMDUR_ENV_RAMDUR_LISTEN=:7400 RAMDUR_1_NAME=/app/ramdur_1`)); len(got) > 0 {
		t.Errorf("these are taken for strays: %v", got)
	}
}

func TestTheVariablesOfScriptsAndDeploymentsAreKnown(t *testing.T) {
	for _, pattern := range []string{"scripts/*.sh", "scripts/lib/*.sh", "deploy/Dockerfile", "deploy/*.service", "deploy/*.yaml"} {
		paths, err := filepath.Glob("../../../" + pattern)
		if err != nil || len(paths) == 0 {
			t.Fatalf("no file matches %s: %v", pattern, err)
		}
		for _, path := range paths {
			text, err := os.ReadFile(path)
			if err != nil {
				t.Fatal(err)
			}
			if strays := Strays(regexp.MustCompile(prefix+`\w+`).FindAllString(string(text), -1)); len(strays) > 0 {
				t.Errorf("%s uses %v; add them to tooling", path, strays)
			}
		}
	}
}
