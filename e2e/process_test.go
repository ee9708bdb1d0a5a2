//go:build unix

package e2e

import (
	"crypto/tls"
	"errors"
	"fmt"
	"io"
	"net/http"
	"os"
	"os/exec"
	"path/filepath"
	"regexp"
	"strings"
	"syscall"
	"testing"
	"time"

	"github.com/ramdur/ramdur/internal/net/security"
	"github.com/ramdur/ramdur/internal/rig/proc"
	"github.com/ramdur/ramdur/internal/rig/testcluster"
	"github.com/ramdur/ramdur/internal/sys/environ"
)

// launchCore starts a lone core, and returns the path of its log.
func launchCore(t *testing.T, env []string, flags ...string) string {
	logPath := filepath.Join(t.TempDir(), "output")
	p, err := proc.Launch(append([]string{filepath.Join(bin, "coreserver"), "--data-dir", t.TempDir(), "--listen", anyPort}, flags...), env, logPath)
	must(t, err)
	t.Cleanup(func() { must(t, p.Kill()) })
	awaitOutput(t, logPath, "core started")
	return logPath
}

func TestAMisspeltVariableIsNamedInTheLog(t *testing.T) {
	t.Parallel()
	logPath := launchCore(t, []string{"RAMDUR_JOINS=" + nobody, "RAMDUR_TOKN=a-secret", "RAMDUR_MAX_MEMORY=1GiB", "RAMDUR_SERVICE_HOST=127.0.0.1"})
	log := readText(t, logPath)
	if !strings.Contains(log, "variable=RAMDUR_JOINS nearest=RAMDUR_JOIN\n") || strings.Count(log, "unknown environment variable") != 2 || strings.Contains(log, "a-secret") {
		t.Errorf("the log has:\n%s", log)
	}
	run(t, []string{"RAMDUR_JOINS=" + nobody}, "vnode").want(t, 2, "RAMDUR_JOINS", "--join is required")
}

func TestDurclientNamesAMisspeltVariable(t *testing.T) {
	t.Parallel()
	o := run(t, []string{"RAMDUR_ADDRS=a-secret", "RAMDUR_COLOUR=1", "RAMDUR_JOIN=" + nobody}, "durclient", "certs", t.TempDir())
	o.want(t, 0, "RAMDUR_ADDRS is ignored; did you mean RAMDUR_ADDR?\n", "RAMDUR_COLOUR is ignored\n")
	if strings.Contains(o.output, "a-secret") || strings.Contains(o.output, "RAMDUR_JOIN") {
		t.Errorf("durclient says:\n%s", o.output)
	}
}

func TestTheVariableOfEveryFlagIsKnown(t *testing.T) {
	t.Parallel()
	for _, command := range []string{"coreserver", "vnode"} {
		var variables []string
		for _, flag := range regexp.MustCompile(`(?m)^ {6}--([a-z-]+)`).FindAllStringSubmatch(run(t, nil, command, "--help").output, -1) {
			variables = append(variables, environ.Variable(flag[1]))
		}
		if strays := environ.Strays(variables); len(strays) > 0 || len(variables) < 10 {
			t.Errorf("of the %d variables of %s, package environ lacks %v", len(variables), command, strays)
		}
	}
}

func TestSIGHUPEndsNoServer(t *testing.T) {
	s := startSecured(t)
	for _, name := range s.names() {
		must(t, s.Process(name).Signal(syscall.SIGHUP))
		awaitOutput(t, s.LogPath(name), "SIGHUP")
	}
	must(t, s.dialAs(t, security.Write).Put(testcluster.Context(t), "k", nil))
}

func TestAServerOutlivesTheReaderOfItsLog(t *testing.T) {
	t.Parallel()
	s := start(t, layout{cores: 1})
	r, w, err := os.Pipe()
	must(t, errors.Join(err, r.Close()))
	vnode := exec.CommandContext(t.Context(), filepath.Join(bin, "vnode"), "--name", "mute", "--join", s.addr("core1"))
	vnode.Stderr = w
	must(t, errors.Join(vnode.Start(), w.Close()))
	run(t, nil, "durclient", "--addr", s.addr("core1"), "status", "--wait", "mute", "--timeout", (testcluster.Patience/2).String()).want(t, 0)
	must(t, errors.Join(vnode.Process.Signal(syscall.SIGTERM), vnode.Wait()))
}

// A crash exits with 2 and a signal may end in 0, so no way of ending can be left out.
func TestDeploymentsRestartAServerHoweverItEnds(t *testing.T) {
	unit := readText(t, "../deploy/ramdur@.service")
	if !strings.Contains(unit, "\nRestart=always\n") || !strings.Contains(unit, "\nStartLimitIntervalSec=0\n") || strings.Contains(unit, "\nRestartPreventExitStatus") {
		t.Errorf("the unit leaves some servers down:\n%s", unit)
	}
	if policies := regexp.MustCompile(`restart: \S+`).FindAllString(readText(t, "../deploy/compose.yaml"), -1); fmt.Sprint(policies) != "[restart: unless-stopped]" {
		t.Errorf("the Compose file has %q", policies)
	}
}

func TestACertificateWarnsBeforeItEnds(t *testing.T) {
	t.Parallel()
	certs := security.Dir(t.TempDir())
	issued, err := certs.Issue(nil, time.Hour)
	must(t, err)
	logPath := launchCore(t, nil, append(nodeFlags(certs.Config())[:6], "--http-listen", anyPort)...)
	url := "https://" + regexp.MustCompile(`protocol=http addr=(\S+)`).FindStringSubmatch(readText(t, logPath))[1]
	// Like a health check, it does not look at the certificate.
	browser := &http.Client{Transport: &http.Transport{TLSClientConfig: &tls.Config{InsecureSkipVerify: true}, DisableKeepAlives: true}}
	awaitPage := func(path string, code int, phrase string) {
		t.Helper()
		testcluster.Eventually(t, func() error {
			reply, err := browser.Get(url + path)
			must(t, err)
			body, err := io.ReadAll(reply.Body)
			if must(t, errors.Join(err, reply.Body.Close())); reply.StatusCode != code || !strings.Contains(string(body), phrase) {
				return fmt.Errorf("%s gives %s, want %d with %q:\n%s", path, reply.Status, code, phrase, body)
			}
			return nil
		})
	}
	awaitOutput(t, logPath, "the node certificate expires soon")
	awaitPage("/metrics", 200, fmt.Sprintf("\nramdur_certificate_expiry_timestamp_seconds %g\n", float64(issued.Ends.Unix())))
	awaitPage("/readyz", 200, "ready")
	addr := regexp.MustCompile(`"core started".* addr=(\S+)`).FindStringSubmatch(readText(t, logPath))[1]
	run(t, nil, "durclient", "status", "--addr", addr, "--tls-ca", certs.CAFile()).
		want(t, 0, "The certificate of core1 expires at "+issued.Ends.UTC().Format(time.RFC3339))

	// A certificate that has ended by the time that the node reads it is not taken.
	var next time.Time
	testcluster.Eventually(t, func() error {
		if strings.Contains(readText(t, logPath), "the node certificate has expired") {
			return nil
		}
		if time.Now().After(next) {
			_, err = certs.Issue(nil, 3*time.Second)
			must(t, err)
			next = time.Now().Add(5 * time.Second)
		}
		return errors.New("the log does not tell of the end")
	})
	awaitPage("/readyz", 503, "")

	run(t, nil, "durclient", "certs", string(certs), "--host", "db.example.com").want(t, 0)
	run(t, nil, "durclient", "certs", string(certs)).want(t, 0, "db.example.com")
	awaitPage("/readyz", 200, "ready")
}
