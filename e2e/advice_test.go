//go:build unix

package e2e

import (
	"path/filepath"
	"strings"
	"testing"

	"github.com/ramdur/ramdur/client"
	"github.com/ramdur/ramdur/internal/net/security"
	"github.com/ramdur/ramdur/internal/rig/proc"
	"github.com/ramdur/ramdur/internal/rig/testcluster"
)

func TestARedisOrHTTPPortIsNamedAsSuch(t *testing.T) {
	secure := startSecured(t)
	for _, s := range []site{secure.site, start(t, layout{cores: 1})} {
		core, _ := s.Spec("core1")
		for addr, kind := range map[string]string{core.RedisAddr(): "a Redis port", core.HTTPAddr(): "an HTTP port"} {
			// A command that waited for its timeout would outlast the test.
			for _, env := range [][]string{nil, {"RAMDUR_TLS_CA=" + secure.certs.CAFile()}} {
				for _, args := range [][]string{{"get", "k"}, {"status", "--wait", "core1"}, {"export"}, {"backup", filepath.Join(t.TempDir(), "backup")}} {
					o := run(t, env, "durclient", append(args, "--addr", addr, "--timeout", "1h")...)
					if o.want(t, 3, kind, "--addr"); strings.Contains(o.output, "majority") {
						t.Errorf("%v says: %s", args, o.output)
					}
				}
			}
			if _, err := client.Dial(testcluster.Context(t), []string{addr}); err == nil || !strings.Contains(err.Error(), kind) {
				t.Errorf("the library gives %v for %s", err, kind)
			}
			for _, argv := range [][]string{{"vnode"}, {"coreserver", "--data-dir", t.TempDir()}} {
				logPath := filepath.Join(t.TempDir(), "output")
				argv[0] = filepath.Join(bin, argv[0])
				p, err := proc.Launch(append(argv, "--listen", anyPort, "--join", addr), nil, logPath)
				must(t, err)
				defer awaitOutput(t, logPath, kind)
				t.Cleanup(func() { _ = p.Kill() }) // it may have given up
			}
		}
	}
}

func TestAdviceOnADenialFitsItsCause(t *testing.T) {
	s := startSecured(t)
	ca, token := "RAMDUR_TLS_CA="+s.certs.CAFile(), "RAMDUR_TOKEN="+s.token(security.Read)
	for _, c := range []struct {
		env       []string
		says, not string
	}{
		{nil, "--tls-ca", "--token-file"},
		{[]string{ca}, "--token-file", "--tls-ca"},
		{[]string{ca, token}, "a token that has those rights", "--tls-ca"},
		{[]string{"RAMDUR_TLS_CA=" + makeCerts(t).CAFile(), token}, "this cluster's CA", "--token-file"},
	} {
		o := run(t, c.env, "durclient", "--addr", s.addr("core1"), "put", "k", "v")
		if o.want(t, 3, c.says); strings.Contains(o.output, c.not) {
			t.Errorf("the advice names %s: %s", c.not, o.output)
		}
	}
}
