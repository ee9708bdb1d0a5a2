//go:build unix

package e2e

import (
	"crypto/tls"
	"errors"
	"fmt"
	"io"
	"net"
	"os"
	"path/filepath"
	"regexp"
	"slices"
	"strings"
	"testing"
	"time"

	"github.com/ramdur/ramdur/client"
	"github.com/ramdur/ramdur/internal/data/units"
	"github.com/ramdur/ramdur/internal/net/security"
	"github.com/ramdur/ramdur/internal/rig/proc"
	"github.com/ramdur/ramdur/internal/rig/testcluster"
)

func (s secured) dialAs(t *testing.T, rights security.Rights) *client.DB {
	db, err := client.Dial(testcluster.Context(t), s.Addrs(), client.WithTLS(s.trust), client.WithAccessToken(s.token(rights)), client.WithNearCache(units.MiB))
	must(t, err)
	t.Cleanup(func() { must(t, db.Close()) })
	return db
}

func TestTheLibraryAndTheCommandsUnderTokens(t *testing.T) {
	s := startSecured(t)
	ctx, reader, writer := testcluster.Context(t), s.dialAs(t, security.Read), s.dialAs(t, security.Write)
	must(t, writer.Put(ctx, "k", []byte("v")))
	if err := reader.Put(ctx, "k", nil); !errors.Is(err, client.ErrDenied) {
		t.Errorf("a reader's write gives %v", err)
	}

	// What a reader computes reaches nobody else.
	for i, db := range []*client.DB{reader, writer} {
		call := client.Cacheable("f", func(*client.Tx, string) (int, error) { return i, nil }, client.Shared())
		must(t, db.View(ctx, func(tx *client.Tx) error {
			got, err := call(tx, "")
			if got != i {
				t.Error("the writer was given the reader's result")
			}
			return err
		}))
	}

	as := func(rights security.Rights, args ...string) outcome {
		return run(t, []string{"RAMDUR_ADDR=" + s.addr("vnode1"), "RAMDUR_TLS_CA=" + s.certs.CAFile(), "RAMDUR_TOKEN=" + s.token(rights)}, "durclient", args...)
	}
	backup := filepath.Join(t.TempDir(), "backup")
	as(security.Read, "export").want(t, 0, "k")
	as(security.Read, "put", "k", "w").want(t, 3, "needs write rights")
	as(security.Write, "backup", backup).want(t, 3, "needs admin rights")
	as(security.Write, "verify").want(t, 3, "needs admin rights")
	as(security.Admin, "backup", backup).want(t, 0)
	as(security.Admin, "verify").want(t, 0)
	run(t, nil, "durclient", "--addr", s.addr("core1"), "get", "k").want(t, 3, "requires TLS")

	other := makeCerts(t).Config()
	as(security.Admin, "--tls-ca", other.CAFile, "get", "k").want(t, 3, "not trusted")
	run(t, nil, "vnode", "--join", s.addr("core1")).want(t, 1, "requires TLS")
	both := filepath.Join(t.TempDir(), "both.pem")
	must(t, os.WriteFile(both, []byte(readText(t, other.CAFile)+readText(t, s.certs.CAFile())), 0o600))
	other.CAFile = both // so that it is the cluster that refuses
	run(t, nil, "vnode", append(nodeFlags(other), "--join", s.addr("core1"))...).want(t, 1, "cannot join")
}

func TestCertificatesAndTokensReload(t *testing.T) {
	s := startSecured(t)
	node, _ := s.Spec("vnode1")
	ctx, reader, redis := testcluster.Context(t), s.dialAs(t, security.Read), dialRedis(t, s.trust, &node)
	if replies, err := redis.Do([]string{"auth", s.token(security.Read)}); err != nil || replies[0].Text != "OK" {
		t.Fatalf("AUTH gives %v, %v", replies, err)
	}

	run(t, nil, "durclient", "certs", string(s.certs), "--host", "renewed.example").want(t, 0)
	for _, addr := range []string{node.Addr, node.RedisAddr(), node.HTTPAddr()} {
		testcluster.Eventually(t, func() error {
			conn, err := tls.Dial("tcp", addr, &tls.Config{RootCAs: s.trust.RootCAs, ServerName: "renewed.example"})
			if err != nil {
				return err
			}
			return conn.Close()
		})
	}

	// A damaged file changes nothing; an emptied one withdraws every token.
	tokens := s.certs.Config().TokensFile
	replace := func(text string) {
		must(t, errors.Join(os.WriteFile(tokens+".new", []byte(text), 0o600), os.Rename(tokens+".new", tokens)))
	}
	replace("reed:" + s.token(security.Read))
	awaitOutput(t, s.LogPath("vnode1"), "cannot reload")
	must(t, s.dialAs(t, security.Write).Put(ctx, "k", nil))
	replace("# none\n")
	testcluster.Eventually(t, func() error {
		_, denial := reader.Get(ctx, "k", client.Strict())
		replies, err := redis.Do([]string{"get", "k"})
		if err != nil || !errors.Is(denial, client.ErrDenied) || !strings.HasPrefix(replies[0].Text, "NOAUTH") {
			return fmt.Errorf("the library gets %v, and Redis %v, %v", denial, replies, err) //nolint:errorlint // nothing is matched
		}
		return nil
	})
	if strings.Contains(readText(t, s.LogPath("vnode1")), s.token(security.Read)) {
		t.Error("the log has a token")
	}
}

func TestStrangersGetLittleTimeAndRoom(t *testing.T) {
	s := startSecured(t)
	node, _ := s.Spec("core1")
	var silent []net.Conn
	for _, addr := range []string{node.Addr, node.RedisAddr(), node.HTTPAddr()} {
		conn, err := net.Dial("tcp", addr)
		must(t, err)
		silent = append(silent, conn)
	}
	for _, command := range [][]string{{"auth", strings.Repeat("x", 2*units.KiB)}, slices.Repeat([]string{"x"}, 17)} {
		if replies, err := dialRedis(t, s.trust, &node).Do(command); err != nil || !strings.Contains(replies[0].Text, "the limit is") {
			t.Errorf("a large command before AUTH gives %v, %v", replies, err)
		}
	}
	if replies, err := dialRedis(t, s.trust, &node).Do(slices.Repeat([][]string{{"x"}}, 200)...); err == nil || !strings.Contains(fmt.Sprint(replies[:150]), "Too many commands") {
		t.Errorf("many commands before AUTH give %v", err)
	}
	for _, conn := range silent {
		must(t, conn.SetDeadline(time.Now().Add(testcluster.Patience)))
		if _, err := io.Copy(io.Discard, conn); errors.Is(err, os.ErrDeadlineExceeded) {
			t.Errorf("%v keeps a silent connection", conn.RemoteAddr())
		}
		must(t, conn.Close())
	}
}

func TestNothingListensBeyondLoopbackUnprotected(t *testing.T) {
	t.Parallel()
	files := makeCerts(t).Config()
	for _, flag := range []string{"--listen", "--redis-listen", "--http-listen"} {
		for _, more := range [][]string{nil, nodeFlags(files)[:6]} { // TLS alone lets anyone in
			run(t, nil, "coreserver", append(more, "--data-dir", t.TempDir(), flag, ":0")...).want(t, 2, flag+": :0 is beyond loopback", "--insecure")
		}
	}
	run(t, []string{"RAMDUR_TOKENS=read:0123456789abcdef"}, "coreserver", "--data-dir", t.TempDir()).want(t, 2, "tokens need TLS")
}

func TestTokensCanComeFromTheEnvironment(t *testing.T) {
	t.Parallel()
	certs, logPath := makeCerts(t), filepath.Join(t.TempDir(), "output")
	files, token := certs.Config(), strings.Repeat("0123456789", 4)
	p, err := proc.Launch([]string{
		filepath.Join(bin, "coreserver"), "--data-dir", t.TempDir(), "--listen", anyPort, "--tls-cert", files.CertFile, "--tls-key", files.KeyFile, "--tls-ca", files.CAFile,
	}, []string{"RAMDUR_TOKENS=read:" + token}, logPath)
	must(t, err)
	t.Cleanup(func() { must(t, p.Kill()) })
	awaitOutput(t, logPath, "core started")
	env := []string{"RAMDUR_ADDR=" + regexp.MustCompile(`core started.* addr=(\S+)`).FindStringSubmatch(readText(t, logPath))[1], "RAMDUR_TLS_CA=" + files.CAFile}
	run(t, env, "durclient", "get", "k").want(t, 3, "requires a token")
	env = append(env, "RAMDUR_TOKEN="+token)
	run(t, env, "durclient", "get", "k").want(t, 1, "not found")
	run(t, env, "durclient", "put", "k", "v").want(t, 3, "needs write rights")
}
