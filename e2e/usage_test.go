package e2e

import (
	"net/http"
	"os"
	"path/filepath"
	"regexp"
	"strings"
	"testing"

	"github.com/ramdur/ramdur/internal/rig/proc"
	"github.com/ramdur/ramdur/internal/rig/testcluster"
)

const (
	anyPort = "127.0.0.1:0"
	// nobody is a port that no server is given.
	nobody = "127.0.0.1:1"
)

func TestBadUsageExitsWithTwoAndCreatesNothing(t *testing.T) {
	t.Parallel()
	dir := filepath.Join(t.TempDir(), "core")
	for _, c := range []struct{ line, says string }{
		{"coreserver", "--data-dir is required"},
		{"coreserver --data-dir DIR --frobnicate", "unknown flag: --frobnicate"},
		{"coreserver --data-dir DIR extra", `"extra"`},
		{"coreserver --data-dir DIR --listen 7400", `--listen: address "7400" must be HOST:PORT`},
		{"coreserver --data-dir DIR --listen 127.0.0.1:70000", "--listen: address"},
		{"coreserver --data-dir DIR --advertise 127.0.0.1:0", "--advertise: address"},
		{"coreserver --data-dir DIR --join 127.0.0.1", "--join: address"},
		{"coreserver --data-dir DIR --name a\x1b[2Jb", `--name: node name "a\x1b[2Jb"`},
		{"coreserver --data-dir DIR --history 1ms", "between 100ms and 24h"},
		{"coreserver --data-dir DIR --history soon", "--history"},
		{"coreserver --data-dir DIR --partitions 0", "between 1 and 4096"},
		{"coreserver --data-dir DIR --split a --split a", "distinct"},
		{"coreserver --data-dir DIR --log-retain lots", "--log-retain"},
		{"coreserver --data-dir DIR --owner-grace 0", "more than zero"},
		{"coreserver --data-dir DIR --log-level loud", "debug, info, warn or error"},
		{"RAMDUR_HISTORY=soon coreserver --data-dir DIR", "RAMDUR_HISTORY"},
		{"RAMDUR_DATA_DIR=DIR RAMDUR_LOG_FORMAT=xml coreserver", "text or json"},
		{"vnode", "--join is required"},
		{"vnode --join " + nobody + " --max-memory 1MiB", "needs at least"},
		{"vnode --join " + nobody + " --max-memory -1", "--max-memory"},
		{"vnode --join " + nobody + " --data-dir DIR", "unknown flag: --data-dir"},
		{"RAMDUR_MAX_MEMORY=plenty vnode --join " + nobody, "RAMDUR_MAX_MEMORY"},
		{"RAMDUR_CACHE_ONLY=perhaps RAMDUR_JOIN=" + nobody + " vnode", "RAMDUR_CACHE_ONLY"},
	} {
		t.Run(c.line, func(t *testing.T) {
			env := []string{"RAMDUR_LISTEN=" + anyPort}
			var argv []string
			for _, word := range strings.Fields(c.line) {
				if strings.HasPrefix(word, "RAMDUR_") {
					env = append(env, strings.Replace(word, "=DIR", "="+dir, 1))
				} else {
					argv = append(argv, strings.Replace(word, "DIR", dir, 1))
				}
			}
			run(t, env, argv[0], argv[1:]...).want(t, 2, c.says, argv[0]+" --help")
			if _, err := os.Stat(dir); !os.IsNotExist(err) {
				t.Fatalf("the data directory was created; error %v", err)
			}
		})
	}
}

func TestFlagsComeBeforeTheEnvironment(t *testing.T) {
	t.Parallel()
	dir, logPath := t.TempDir(), filepath.Join(t.TempDir(), "output")
	env := []string{"RAMDUR_DATA_DIR=" + dir, "RAMDUR_LISTEN=" + anyPort, "RAMDUR_LOG_FORMAT=json", "RAMDUR_NAME=variable"}
	p, err := proc.Launch([]string{filepath.Join(bin, "coreserver"), "--name", "flag"}, env, logPath)
	must(t, err)
	t.Cleanup(func() { must(t, p.Kill()) })
	awaitOutput(t, logPath, "core started")
	must(t, p.Stop(testcluster.Context(t)))
	awaitExit(t, p, logPath).want(t, 0, `"name":"flag"`)
	if !strings.HasPrefix(readText(t, filepath.Join(dir, "IDENTITY")), "RAM-DUR") {
		t.Fatal("the data directory is not the variable's")
	}
}

func TestANodeThatWaitsToJoinIsAliveUntilSIGTERM(t *testing.T) {
	t.Parallel()
	for _, argv := range [][]string{{"vnode"}, {"coreserver", "--data-dir", t.TempDir()}} {
		logPath := filepath.Join(t.TempDir(), "output")
		argv[0] = filepath.Join(bin, argv[0])
		p, err := proc.Launch(append(argv, "--listen", anyPort, "--http-listen", anyPort, "--join", nobody), nil, logPath)
		must(t, err)
		t.Cleanup(func() { must(t, p.Kill()) })
		awaitOutput(t, logPath, "still trying to join")
		addr := regexp.MustCompile(`protocol=http addr=(\S+)`).FindStringSubmatch(readText(t, logPath))[1]
		for path, want := range map[string]int{"/healthz": 200, "/readyz": 503, "/metrics": 503, "/status.json": 503} {
			request, err := http.NewRequestWithContext(testcluster.Context(t), http.MethodGet, "http://"+addr+path, nil)
			must(t, err)
			reply, err := http.DefaultClient.Do(request)
			must(t, err)
			if must(t, reply.Body.Close()); reply.StatusCode != want {
				t.Errorf("%s answers %s, want %d", path, reply.Status, want)
			}
		}
		must(t, p.Stop(testcluster.Context(t)))
	}
}

func TestWhatIsTakenIsRefusedWithOne(t *testing.T) {
	t.Parallel()
	s := start(t, layout{cores: 1, vnodes: 1})
	l := startTally(s)
	core, file := s.addr("core1"), filepath.Join(t.TempDir(), "file")
	must(t, os.WriteFile(file, nil, 0o600))

	run(t, nil, "coreserver", "--data-dir", t.TempDir(), "--listen", core).want(t, 1, core, "address already in use", "--listen")
	run(t, nil, "vnode", "--join", core, "--listen", core).want(t, 1, core, "address already in use", "--listen")
	run(t, nil, "coreserver", "--data-dir", s.DataDir("core1"), "--listen", anyPort).want(t, 1, "cannot lock data directory "+s.DataDir("core1"), "another coreserver")
	run(t, nil, "coreserver", "--data-dir", file, "--listen", anyPort).want(t, 1, "data directory "+file, "not a directory")
	run(t, nil, "vnode", "--join", core, "--listen", anyPort, "--name", "vnode1").want(t, 1, "vnode1", s.addr("vnode1"))
	l.finish()
}
