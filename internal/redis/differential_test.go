package redis

import (
	"flag"
	"fmt"
	"math/rand/v2"
	"net"
	"os/exec"
	"path/filepath"
	"slices"
	"strconv"
	"strings"
	"testing"
	"time"

	"github.com/ramdur/ramdur/internal/rig/proc"
	"github.com/ramdur/ramdur/internal/rig/resptest"
	"github.com/ramdur/ramdur/internal/rig/testcluster"
)

var (
	seedFlag  = flag.Uint64("seed", 0, "the differential test's seed (default: random)")
	pipelines = flag.Int("pipelines", 3000, "how many pipelines the differential test sends")
)

func need(t *testing.T, program string) {
	if _, err := exec.LookPath(program); err != nil {
		t.Skipf("%s is not installed, so this is not tested", program)
	}
}

// startRedis returns a way to connect to a real server, on a socket file of its own.
func startRedis(t *testing.T) func() peer {
	dir := t.TempDir()
	socket := filepath.Join(dir, "s")
	p, err := proc.Launch([]string{"redis-server", "--port", "0", "--unixsocket", socket, "--dir", dir, "--save", "", "--databases", "1"}, nil, filepath.Join(dir, "log"))
	must(t, err)
	t.Cleanup(func() { must(t, p.Kill()) })
	return func() peer {
		var conn net.Conn
		testcluster.Eventually(t, func() (err error) {
			conn, err = net.Dial("unix", socket)
			return err
		})
		t.Cleanup(func() { _ = conn.Close() })
		return peer{resptest.New(conn), t}
	}
}

// A form is a command with a letter for each argument to be drawn; see generator.argument.
var forms = strings.Split("get K;get K;set K V;set K N;set K V S;set K V S S;set K V S S S;setnx K V;setex K T V;psetex K M V;getset K V;getdel K;"+
	"getex K;getex K S;getex K S S;mget K K K;mset K V K N;msetnx K V K V;append K V;strlen K;getrange K O O;setrange K O V;"+
	"incr K;decr K;incrby K N;decrby K N;incrbyfloat K F;set K F;del K;del K K K;unlink K K;exists K K K;type K;rename K K;renamenx K K;"+
	"copy K K;copy K K C;copy K K C C;expire K T;expire K T X;pexpire K M X X;expireat K A X;pexpireat K B;ttl K;pttl K;expiretime K;"+
	"pexpiretime K;persist K;keys G;scan 0 count 1000 match G;scan 0 count 1000 type Y;scan 0 count Z;dbsize;multi;multi;exec;exec;exec;discard;"+
	"watch K;watch K K;unwatch;ping;ping V;echo V;select D;client getname;client setname V", ";")

type generator struct {
	*rand.Rand
	// times makes each time a different one, far enough from the others for the two
	// servers' clocks not to matter.
	times []int
}

func (g *generator) oneOf(words ...string) string { return words[g.IntN(len(words))] }

func (g *generator) time(from, scale int64) string {
	if g.IntN(5) == 0 {
		return g.oneOf("0", "-1", "x", "1.5", "", "9223372036854775807", "-9223372036854775807")
	}
	n := g.times[0]
	g.times = g.times[1:]
	return strconv.FormatInt((from+int64(n+1)*2000)*scale, 10)
}

func (g *generator) argument(letter string) []string {
	const year2100 = 4102444800
	var word string
	switch letter {
	case "K":
		word = g.oneOf("a", "b", "c", "ab", "a*", "[", "k\x00\xff\r\n")
	case "V":
		word = g.oneOf("", "x", "hello world", "7", "\x00\r\n", "007")
	case "N":
		word = g.oneOf("1", "-3", "10", "0", "-0", "+1", "01", " 1", "1.0", "", "9223372036854775807", "-9223372036854775808", "9223372036854775808")
	case "F":
		word = g.oneOf("0.1", "-2.5", "1e3", "5.0e-3", "1e-30", "3", ".5", "1.", "+1", "1e30", "inf", "-Infinity", "nan", "0x1p4", "0x10", "1e99999", "1_0", "1 ", "010", "abc")
	case "O":
		word = g.oneOf("0", "1", "3", "20", "-1", "-2", "-100", "x")
	case "T":
		word = g.time(0, 1)
	case "M":
		word = g.time(0, 1000)
	case "A":
		word = g.time(year2100, 1)
	case "B":
		if word = g.time(year2100, 1000); word == "9223372036854775807" { // valid, but past our limit
			word = "-5" // not a positive time in the past: Redis would count such a key until it next looked
		}
	case "S":
		word = g.oneOf("nx", "XX", "get", "KEEPTTL", "persist", "ex", "PX", "exat", "pxat", "bad")
		if unit := slices.Index(unitWords[:], strings.ToLower(word)); unit >= 0 {
			return append([]string{word}, g.argument("TMAB"[unit:unit+1])...)
		}
	case "X":
		word = g.oneOf("nx", "xx", "GT", "lt", "gt", "LT", "bad")
	case "C":
		return strings.Fields(g.oneOf("replace", "REPLACE", "db 0", "db 1", "db x", "db", "bad"))
	case "G":
		word = g.oneOf("*", "a*", "?", "a?", `a\*`, "[a-b]", "[^a]*", "[c-a]", "*b", `\[`, "[", "[]", "[ab", "k*\n", "**?", "", "a", `[\]a]`)
	case "Y":
		word = g.oneOf("string", "STRING", "list")
	case "Z":
		word = g.oneOf("1000", "0", "-1", "x")
	case "D":
		word = g.oneOf("0", "1", "x")
	default:
		word = letter
	}
	return []string{word}
}

func (g *generator) command() (args []string) {
	form := g.oneOf(forms...)
	if g.IntN(150) == 0 {
		form = g.oneOf("flushdb", "flushall async", "flushdb now", "reset", "nosuch V")
	}
	for _, letter := range strings.Fields(form) {
		args = append(args, g.argument(letter)...)
	}
	switch g.IntN(25) {
	case 0:
		if len(args) > 1 && args[0] != "scan" {
			return args[:len(args)-1]
		}
	case 1:
		return append(args, "extra")
	case 2:
		args[0] = strings.ToUpper(args[0])
	}
	return args
}

// alike compares replies to a command, but for what the two servers cannot share.
func alike(name string, ours, theirs resptest.Reply) bool {
	byText := func(a, b resptest.Reply) int { return strings.Compare(a.Text, b.Text) }
	switch {
	case name == "keys":
		slices.SortFunc(theirs.Items, byText)
	case name == "scan" && len(theirs.Items) == 2:
		slices.SortFunc(theirs.Items[1].Items, byText)
	case name == "nosuch":
		return strings.HasPrefix(ours.Text, "ERR unknown command 'nosuch'") == strings.HasPrefix(theirs.Text, "ERR unknown command 'nosuch'")
	case (strings.HasSuffix(name, "ttl") || strings.HasSuffix(name, "expiretime")) && ours.Kind == ':' && theirs.Kind == ':':
		a, _ := strconv.ParseInt(ours.Text, 10, 64)
		b, _ := strconv.ParseInt(theirs.Text, 10, 64)
		slack := int64(testcluster.Patience / time.Second)
		if name[0] == 'p' {
			slack *= 1000
		}
		return a == b || min(a, b) > 0 && max(a-b, b-a) < slack
	}
	return ours.String() == theirs.String()
}

// TestAgainstRedis sends the same pipelines to both, from three connections. Ours are
// to different nodes, and one speaks RESP3.
func TestAgainstRedis(t *testing.T) {
	need(t, "redis-server")
	r, reference := startRig(t, 1, 2, time.Hour), startRedis(t)
	seed := *seedFlag
	if seed == 0 {
		seed = rand.Uint64()
	}
	g := generator{Rand: rand.New(rand.NewPCG(seed, 0))}
	type pair struct {
		ours, theirs peer
		queued       []string
	}
	pairs := []*pair{{ours: r.connect("vnode1"), theirs: reference()}, {ours: r.connect("vnode2"), theirs: reference()}, {ours: r.connect("core1"), theirs: reference()}}
	var recent []string
	for range *pipelines {
		if len(g.times) < 100 {
			g.times = g.Perm(300_000)
		}
		n := g.IntN(len(pairs))
		p := pairs[n]
		if n == 1 && g.IntN(10) == 0 {
			for _, side := range []peer{p.ours, p.theirs} {
				side.do(script("discard; hello 3")...)
			}
			p.queued = nil
		}
		var pipeline [][]string
		for range 1 + g.IntN(8) {
			pipeline = append(pipeline, g.command())
		}
		ours, theirs := p.ours.do(pipeline...), p.theirs.do(pipeline...)
		for i, args := range pipeline {
			name := strings.ToLower(args[0])
			recent = append(recent[max(0, len(recent)-60):], fmt.Sprintf("%d: %q → %.200q", n, args, theirs[i]))
			same := alike(name, ours[i], theirs[i])
			if name == "exec" && len(theirs[i].Items) > 0 && len(ours[i].Items) == len(theirs[i].Items) {
				same = true
				for j, queued := range p.queued[len(p.queued)-len(theirs[i].Items):] {
					same = same && alike(queued, ours[i].Items[j], theirs[i].Items[j])
				}
			}
			if !same {
				t.Fatalf("replay with -seed %d\n%s\nbut ours is %q", seed, strings.Join(recent, "\n"), ours[i])
			}
			if theirs[i].String() == "+QUEUED" {
				p.queued = append(p.queued, name)
			}
		}
	}
}
