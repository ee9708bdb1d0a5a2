package redis

import (
	"fmt"
	"net"
	"strings"
	"testing"
	"time"

	"github.com/ramdur/ramdur/internal/data/cluster"
	"github.com/ramdur/ramdur/internal/net/security"
	"github.com/ramdur/ramdur/internal/rig/local"
	"github.com/ramdur/ramdur/internal/rig/resptest"
	"github.com/ramdur/ramdur/internal/rig/testcluster"
	"github.com/ramdur/ramdur/internal/server/core"
)

var must = testcluster.Must

// rig is a cluster with a Redis port on any node.
type rig struct {
	*testcluster.Cluster
	t        *testing.T
	gate     *security.Gate
	patience patience
	servers  map[string]*Server
}

func startRig(t *testing.T, cores, vnodes int, history time.Duration) *rig {
	t.Parallel()
	settings := cluster.DefaultSettings()
	settings.History = history
	c := testcluster.Start(t, local.Config{Cores: cores, Vnodes: vnodes, Core: func(cfg *core.Config) { cfg.Settings = &settings }})
	return &rig{Cluster: c, t: t, patience: patience{testcluster.Patience, testcluster.Patience, testcluster.Patience}, servers: map[string]*Server{}}
}

func (r *rig) addr(node string) string {
	if r.servers[node] == nil {
		listener, err := net.Listen("tcp", "127.0.0.1:0")
		must(r.t, err)
		r.servers[node] = serve(listener, r.Server(node).Service, r.gate, r.patience)
		r.t.Cleanup(r.servers[node].Close)
	}
	return r.servers[node].listener.Addr().String()
}

func (r *rig) connect(node string) peer { return connect(r.t, r.addr(node)) }

type peer struct {
	*resptest.Client
	t *testing.T
}

func connect(t *testing.T, addr string) peer {
	conn, err := net.Dial("tcp", addr)
	must(t, err)
	must(t, conn.SetDeadline(time.Now().Add(2*testcluster.Patience)))
	t.Cleanup(func() { _ = conn.Close() })
	return peer{resptest.New(conn), t}
}

// script splits a pipeline at semicolons and spaces.
func script(text string) (commands [][]string) {
	for line := range strings.SplitSeq(text, ";") {
		commands = append(commands, strings.Fields(line))
	}
	return commands
}

func (p peer) do(commands ...[]string) []resptest.Reply {
	p.t.Helper()
	replies, err := p.Do(commands...)
	must(p.t, err)
	return replies
}

// want sends a pipeline, and wants its replies to be as given. … stands for any text.
func (p peer) want(pipeline, want string) {
	p.t.Helper()
	wantReplies(p.t, p.do(script(pipeline)...), want)
}

func wantReplies(t *testing.T, replies []resptest.Reply, want string) {
	t.Helper()
	pattern := strings.NewReplacer("…", "*", "*", `\*`, "[", `\[`, "?", `\?`).Replace("[" + want + "]")
	if got := fmt.Sprint(replies); !glob(pattern).matches([]byte(got)) {
		t.Fatalf("got %.500s, want [%s]", got, want)
	}
}

func (p peer) wantHangUp() {
	p.t.Helper()
	if reply, err := p.Receive(); err == nil || strings.Contains(err.Error(), "timeout") {
		p.t.Fatalf("the connection goes on: %.100v, %v", reply, err)
	}
}
