package redis

import (
	"net"
	"os"
	"os/exec"
	"strings"
	"testing"
	"time"

	"github.com/ramdur/ramdur/internal/rig/resptest"
	"github.com/ramdur/ramdur/internal/rig/testcluster"
)

func TestWhatClientsOpenWith(t *testing.T) {
	p := startRig(t, 1, 0, time.Hour).connect("core1")
	const greeting = "[$server $redis $version $7.0.0 $proto :… $mode $standalone $role $master $modules *[]]"
	p.want("hello; hello 4; hello 3; get none", "*"+greeting+" -NOPROTO … %"+greeting+" _nil")
	p.want("hello 3 auth default anything setname app; client getname", "%"+greeting+" $app")
	p.want("client setinfo LIB-NAME go-redis(,go1.26); client setinfo lib-ver 9.1; client info", "+OK +OK =txt:id=1 … name=app … resp=3 lib-name=go-redis(,go1.26) lib-ver=9.1\n")
	p.want("info; info persistence", "=txt:# Server\r\nredis_version:7.0.0…role:master…cluster_enabled:0\r\n =txt:# Persistence\r\nloading:0…")
	p.want("config get append*; cluster slots; time", "%[$appendfsync $always $appendonly $yes] -ERR This instance has cluster support disabled *[$1… $…]")
	p.want("command info mset nosuch; command docs get; command count", "*[*[$mset :-3 *[+write] :1 :-1 :2 *[] *[] *[] *[]] _nil] %[$get %[$summary …]] :6…")
	p.want("reset; client getname; quit", "+RESET $nil +OK")
	p.wantHangUp()
}

func tool(t *testing.T, input string, argv ...string) string {
	t.Helper()
	cmd := exec.CommandContext(testcluster.Context(t), argv[0], argv[1:]...)
	cmd.Stdin, cmd.Env = strings.NewReader(input), append(os.Environ(), "REDISCLI_HISTFILE=/dev/null", "TERM=dumb")
	output, err := cmd.CombinedOutput()
	if err != nil {
		t.Fatalf("%s: %v\n%s", argv[0], err, output)
	}
	return string(output)
}

func wantOutput(t *testing.T, output string, phrases ...string) {
	t.Helper()
	for _, phrase := range phrases {
		if !strings.Contains(output, phrase) || strings.Contains(output, "ERR") || strings.Contains(output, "WARNING") {
			t.Fatalf("want %q and no complaint in:\n%s", phrase, output)
		}
	}
}

func TestRedisTools(t *testing.T) {
	need(t, "redis-cli")
	need(t, "redis-benchmark")
	r := startRig(t, 1, 1, time.Hour)
	host, port, _ := net.SplitHostPort(r.addr("vnode1"))
	cli := []string{"redis-cli", "-h", host, "-p", port}
	wantOutput(t, tool(t, string(resptest.Encode(script("set p1 a; set p2 b; incr n")...)), append(cli, "--pipe")...), "errors: 0, replies: 3")
	wantOutput(t, tool(t, "", append(cli, "--scan", "--pattern", "p*")...), "p1\np2\n")
	wantOutput(t, tool(t, "", "redis-benchmark", "-h", host, "-p", port, "-q", "-n", "2000", "-P", "4", "-t", "ping,get,set,incr,mset"), "PING_INLINE: ", "INCR: ", "MSET")

	t.Run("at a terminal", func(t *testing.T) {
		if version, _ := exec.Command("script", "--version").Output(); !strings.Contains(string(version), "util-linux") {
			t.Skip("util-linux's script is not installed, so this is not tested")
		}
		wantOutput(t, tool(t, "get p2\nquit\n", "script", "-qec", strings.Join(cli, " "), "/dev/null"), port+"> ", `"b"`)
	})
}

func TestPython(t *testing.T) {
	var python string
	for _, candidate := range []string{"python3", "/usr/bin/python3"} {
		if exec.Command(candidate, "-c", "import redis").Run() == nil {
			python = candidate
		}
	}
	if python == "" {
		t.Skip("Python's redis package is not installed, so this is not tested")
	}
	host, port, _ := net.SplitHostPort(startRig(t, 1, 1, time.Hour).addr("vnode1"))
	wantOutput(t, tool(t, `
import redis, sys
r = redis.Redis(host=sys.argv[1], port=int(sys.argv[2]))
r.set("a", 100, ex=600)
def transfer(pipe):
    balance = int(pipe.get("a"))
    pipe.multi()
    pipe.set("a", balance - 10, keepttl=True).incrby("b", 10)
r.transaction(transfer, "a")
print(r.mget("a", "b", "c"), r.ttl("a") > 0, list(r.scan_iter(count=1)), r.info()["redis_version"])
`, python, "-", host, port), "[b'90', b'10', None] True [b'a', b'b'] 7.0.0")
}
