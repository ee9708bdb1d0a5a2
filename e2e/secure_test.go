//go:build unix

package e2e

import (
	"crypto/tls"
	"net"
	"net/http"
	"path/filepath"
	"slices"
	"strconv"
	"strings"
	"testing"
	"time"

	"github.com/ramdur/ramdur/internal/data/cluster"
	"github.com/ramdur/ramdur/internal/net/security"
	"github.com/ramdur/ramdur/internal/net/transport"
	"github.com/ramdur/ramdur/internal/net/wire"
	"github.com/ramdur/ramdur/internal/rig/proc"
	"github.com/ramdur/ramdur/internal/rig/resptest"
	"github.com/ramdur/ramdur/internal/rig/testcluster"
)

// secured is a core and a vnode with TLS and tokens.
type secured struct {
	site
	certs security.Dir
	trust *tls.Config
}

func makeCerts(t *testing.T) security.Dir {
	dir := filepath.Join(t.TempDir(), "certs")
	run(t, nil, "durclient", "certs", dir).want(t, 0, "--tls-cert")
	return security.Dir(dir)
}

func nodeFlags(files security.Config) []string {
	return []string{"--tls-cert", files.CertFile, "--tls-key", files.KeyFile, "--tls-ca", files.CAFile, "--tokens-file", files.TokensFile}
}

func startSecured(t *testing.T) (s secured) {
	t.Parallel()
	var err error
	s.t, s.certs = t, makeCerts(t)
	s.trust, err = security.Trusting(s.certs.CAFile())
	must(t, err)
	flags := append(nodeFlags(s.certs.Config()), "--log-level", "debug")
	s.site = start(t, layout{cores: 1, vnodes: 1, coreFlags: flags, vnodeFlags: flags, credentials: security.NewCredentials(s.trust, s.token(security.Admin))})
	return s
}

func (s secured) token(rights security.Rights) string {
	return strings.TrimSpace(readText(s.t, s.certs.TokenFile(rights)))
}

// caller is some credentials, and the rights that they ought to give.
type caller struct {
	tls    *tls.Config
	token  string
	rights security.Rights
}

func (s secured) callers(t *testing.T) map[string]caller {
	other := makeCerts(t)
	pair, err := tls.LoadX509KeyPair(other.Config().CertFile, other.Config().KeyFile)
	must(t, err)
	foreign := s.trust.Clone()
	foreign.GetClientCertificate = func(*tls.CertificateRequestInfo) (*tls.Certificate, error) { return &pair, nil }
	admin := s.token(security.Admin)
	return map[string]caller{
		"nothing":                   {nil, "", security.None},
		"a token without TLS":       {nil, admin, security.None},
		"no token":                  {s.trust, "", security.None},
		"a wrong token":             {s.trust, admin[1:] + "x", security.None},
		"another cluster's token":   {s.trust, strings.TrimSpace(readText(t, other.TokenFile(security.Admin))), security.None},
		"another CA's node":         {foreign, "", security.None},
		"a token with read rights":  {s.trust, s.token(security.Read), security.Read},
		"a token with write rights": {s.trust, s.token(security.Write), security.Write},
		"a token with admin rights": {s.trust, admin, security.Admin},
	}
}

func TestEveryOperationOnEveryPortNeedsItsRights(t *testing.T) {
	s := startSecured(t)
	callers := s.callers(t)
	for name, c := range callers {
		for _, node := range s.Running() {
			t.Run(name+" on "+node.Name, func(t *testing.T) {
				tryOwnPort(t, c, &node)
				tryRedis(t, c, &node, s.redisCommands(t, &node))
				tryHTTP(t, c, &node)
			})
		}
	}
	for _, node := range s.Running() {
		for _, c := range callers {
			if c.token != "" && strings.Contains(readText(t, s.LogPath(node.Name)), c.token) {
				t.Errorf("the log of %s has a token", node.Name)
			}
		}
	}
}

// clientOps is stated here again, so that a slip in the product's table shows.
var clientOps = map[wire.Op]security.Rights{
	wire.OpRead: security.Read, wire.OpScan: security.Read, wire.OpWatch: security.Read, wire.OpChanges: security.Read, wire.OpGetResult: security.Read,
	wire.OpExport: security.Read, wire.OpTopology: security.Read, wire.OpStatus: security.Read, wire.OpNodeStatus: security.Read, wire.OpPing: security.Read,
	wire.OpMember: security.Read, wire.OpCommit: security.Write, wire.OpPutResult: security.Write,
	wire.OpVerify: security.Admin, wire.OpDigest: security.Admin, wire.OpBackup: security.Admin, wire.OpUpgrade: security.Admin,
	wire.OpConfirm: security.Read, wire.OpTimeOf: security.Read, wire.OpCompact: security.Admin, wire.OpAdd: security.Write, wire.OpTurn: security.Write,
}

func tryOwnPort(t *testing.T, c caller, node *proc.Spec) {
	ctx, self := testcluster.Context(t), wire.Hello{Credentials: security.NewCredentials(c.tls, c.token)}
	conn, err := transport.Dial(ctx, node.Addr, self)
	if err == nil {
		defer conn.Close()
		self.Cluster = conn.Peer.Cluster
	}
	for _, role := range []cluster.Role{cluster.RoleCore, cluster.RoleVnode, cluster.RoleCache} {
		self.Node = wire.Node{Role: role, Name: "pretender", Addr: node.Addr}
		if _, err := transport.Dial(ctx, node.Addr, self); wire.CodeOf(err) != wire.CodeDenied {
			t.Errorf("greeting as a %v gives %v", role, err)
		}
	}
	// Every request comes after the greeting.
	if c.rights == security.None {
		if wire.CodeOf(err) != wire.CodeDenied {
			t.Errorf("the greeting gives %v", err)
		}
		return
	}
	must(t, err)
	calls := transport.NewClient(conn)
	for n := range 256 {
		op := wire.Op(n)
		needed, forClients := clientOps[op]
		// A request that is let through is answered, or found to lack its fields.
		err := calls.Call(ctx, testcluster.Patience, op, wire.Empty{}, wire.Empty{})
		if refused := wire.CodeOf(err) == wire.CodeDenied || wire.CodeOf(err) == wire.CodeRefused; refused != (!forClients || c.rights < needed) {
			t.Errorf("request %d gives %v", op, err)
		}
	}
	for _, action := range []wire.MemberAction{wire.MemberAdd, wire.MemberRemove, wire.MemberLead, wire.MemberJoin} {
		err := calls.Call(ctx, testcluster.Patience, wire.OpMember, &wire.MemberRequest{Action: action, Name: "nobody"}, new(wire.Roster))
		if denied := wire.CodeOf(err) == wire.CodeDenied; denied != (c.rights < security.Admin || action == wire.MemberJoin) {
			t.Errorf("member action %d gives %v", action, err)
		}
	}
}

func dialRedis(t *testing.T, config *tls.Config, node *proc.Spec) *resptest.Client {
	conn, err := net.Dial("tcp", node.RedisAddr())
	must(t, err)
	must(t, conn.SetDeadline(time.Now().Add(testcluster.Patience)))
	t.Cleanup(func() { _ = conn.Close() })
	if config == nil {
		return resptest.New(conn)
	}
	return resptest.New(tls.Client(conn, security.NewCredentials(config, "").TLS()))
}

// redisCommands returns each command that the node has, with enough arguments.
func (s secured) redisCommands(t *testing.T, node *proc.Spec) (commands [][]string) {
	replies, err := dialRedis(t, s.trust, node).Do([]string{"auth", s.token(security.Read)}, []string{"command"})
	must(t, err)
	for _, info := range replies[1].Items {
		words, err := strconv.Atoi(strings.TrimPrefix(info.Items[1].Text, "-"))
		must(t, err)
		if name := info.Items[0].Text; !slices.Contains([]string{"auth", "quit", "reset", "multi"}, name) {
			commands = append(commands, append([]string{name}, slices.Repeat([]string{"1"}, words-1)...))
		}
	}
	if len(commands) < 50 {
		t.Fatalf("the commands are %v", commands)
	}
	return commands
}

var redisWrites = strings.Fields("set setex psetex mset setnx msetnx getset getdel getex append setrange incr decr incrby decrby incrbyfloat " +
	"del unlink rename renamenx copy expire pexpire expireat pexpireat persist flushdb flushall")

func tryRedis(t *testing.T, c caller, node *proc.Spec, commands [][]string) {
	conn := dialRedis(t, c.tls, node)
	replies, err := conn.Do([]string{"hello", "3", "auth", "default", c.token})
	if c.tls == nil {
		if err == nil && !strings.Contains(replies[0].Text, "requires TLS") {
			t.Errorf("without TLS, HELLO gives %v", replies[0])
		}
		return
	}
	must(t, err)
	if greeting := replies[0].String(); strings.HasPrefix(greeting, "-WRONGPASS") != (c.rights == security.None) || c.rights > security.None && !strings.Contains(greeting, "$version $7") {
		t.Errorf("HELLO gives %v", greeting)
	}
	replies, err = conn.Do(slices.Concat(commands, [][]string{{"multi"}, {"set", "k", "v"}, {"exec"}, {"reset"}, {"get", "k"}})...)
	must(t, err)
	for i, command := range commands {
		want := ""
		switch {
		case c.rights == security.None && command[0] == "exec":
			want = "EXECABORT"
		case c.rights == security.None:
			want = "NOAUTH"
		case c.rights == security.Read && slices.Contains(redisWrites, command[0]):
			want = "NOPERM"
		}
		if kind, _, _ := strings.Cut(replies[i].Text, " "); kind != want && (want != "" || kind == "NOAUTH" || kind == "NOPERM") {
			t.Errorf("%v gives %v", command, replies[i])
		}
	}
	if rest := replies[len(commands):]; (rest[2].Kind == '*') != (c.rights >= security.Write) || !strings.HasPrefix(rest[4].Text, "NOAUTH") {
		t.Errorf("a block, RESET and GET give %v", rest)
	}
}

func tryHTTP(t *testing.T, c caller, node *proc.Spec) {
	browser, scheme := &http.Client{Transport: &http.Transport{TLSClientConfig: security.NewCredentials(c.tls, "").TLS()}}, "https://"
	defer browser.CloseIdleConnections()
	if c.tls == nil {
		scheme = "http://"
	}
	for path, needed := range map[string]security.Rights{
		"/healthz": security.None, "/readyz": security.None, "/": security.Read, "/page.js": security.Read, "/status.json": security.Read, "/metrics": security.Read,
		"/debug/pprof/": security.Admin, "/debug/pprof/heap": security.Admin, "/debug/pprof/profile?seconds=1": security.Admin, "/debug/pprof/trace?seconds=0.01": security.Admin,
	} {
		request, err := http.NewRequestWithContext(t.Context(), http.MethodGet, scheme+node.HTTPAddr()+path, nil)
		must(t, err)
		if request.SetBasicAuth("anyone", c.token); node.Role == cluster.RoleCore {
			request.Header.Set("Authorization", "Bearer "+c.token)
		}
		reply, err := browser.Do(request)
		if c.tls == nil && err != nil { // the refusal was lost with the connection
			continue
		}
		must(t, err)
		must(t, reply.Body.Close())
		want := http.StatusForbidden
		switch {
		case c.tls == nil:
			want = http.StatusBadRequest
		case c.rights >= needed:
			want = http.StatusOK
		case c.rights == security.None:
			want = http.StatusUnauthorized
		}
		if reply.StatusCode != want {
			t.Errorf("%s gives %s, not %d", path, reply.Status, want)
		}
	}
}
