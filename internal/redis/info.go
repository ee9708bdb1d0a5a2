package redis

import (
	"bytes"
	"fmt"
	"maps"
	"os"
	"slices"
	"strconv"
	"strings"
	"time"

	"github.com/ramdur/ramdur/internal/data/kv"
	"github.com/ramdur/ramdur/internal/redis/resp"
	"github.com/ramdur/ramdur/internal/sys/buildinfo"
)

// redisVersion is the release whose behaviour the commands have. Clients choose
// commands by it.
const redisVersion = "7.0.0"

func ping(c *call) error {
	switch len(c.args) {
	case 0:
		c.Status("PONG")
		return nil
	case 1:
		return c.value(c.args[0])
	}
	return wrongArity(c.name)
}

func clock(c *call) error {
	now := time.Unix(0, int64(c.Now))
	c.Array(2)
	c.Strings(strconv.FormatInt(now.Unix(), 10), strconv.Itoa(now.Nanosecond()/1000))
	return nil
}

func info(c *call) error {
	node, server := c.conn.executor.node.Describe(), c.conn.server
	var sections []string
	for _, section := range [][2]string{
		{"Server", fmt.Sprintf("redis_version:%s\nredis_mode:standalone\nramdur_version:%s\nramdur_node:%s\nramdur_role:%v\nprocess_id:%d\nuptime_in_seconds:%.0f",
			redisVersion, buildinfo.Version(), node.Name, node.Role, os.Getpid(), time.Since(server.started).Seconds())},
		{"Clients", fmt.Sprintf("connected_clients:%d\nmaxclients:%d", server.connected(), maxConns)},
		{"Memory", fmt.Sprintf("used_memory:%d\nmaxmemory:%d\nmaxmemory_policy:noeviction", node.MemoryBytes, node.MaxMemoryBytes)},
		{"Persistence", "loading:0\naof_enabled:1"},
		{"Stats", fmt.Sprintf("ramdur_reads:%d\nramdur_hits:%d\nramdur_commits:%d\nramdur_aborts:%d", node.Reads, node.Hits, node.Commits, node.Aborts)},
		{"Replication", fmt.Sprintf("role:master\nconnected_slaves:0\nramdur_state:%s\nramdur_leader:%s\nramdur_applied_version:%d", node.State, node.Leader, node.Version)},
		{"Cluster", "cluster_enabled:0"},
	} {
		if len(c.args) == 0 || slices.ContainsFunc(c.args, func(arg []byte) bool {
			return is(arg, section[0]) || is(arg, "all") || is(arg, "default") || is(arg, "everything")
		}) {
			sections = append(sections, "# "+section[0]+"\n"+section[1]+"\n")
		}
	}
	c.Text(strings.ReplaceAll(strings.Join(sections, "\n"), "\n", "\r\n"))
	return nil
}

// settings are those of a Redis server that would behave most like this one.
var settings = map[string]string{
	"appendonly": "yes", "appendfsync": "always", "save": "", "databases": "1", "timeout": "0",
	"maxmemory": "0", "maxmemory-policy": "noeviction", "notify-keyspace-events": "", "cluster-enabled": "no",
	"maxclients": strconv.Itoa(maxConns), "proto-max-bulk-len": strconv.Itoa(kv.MaxValueBytes),
}

func config(c *call) error {
	if !is(c.args[0], "get") {
		return unsupported(c.name, c.args[0])
	}
	if len(c.args) < 2 {
		return wrongArity("config|get")
	}
	names := slices.DeleteFunc(slices.Sorted(maps.Keys(settings)), func(name string) bool {
		return !slices.ContainsFunc(c.args[1:], func(pattern []byte) bool {
			return len(pattern) <= kv.MaxKeyBytes && glob(bytes.ToLower(pattern)).matches([]byte(name))
		})
	})
	c.Map(len(names))
	for _, name := range names {
		c.Strings(name, settings[name])
	}
	return nil
}

func describeCommands(c *call) error {
	names := slices.Sorted(maps.Keys(commands))
	sub := []byte("info")
	if len(c.args) > 0 {
		sub = c.args[0]
	}
	if len(c.args) > 1+len(names) {
		return wrongArity(c.name)
	}
	if len(c.args) > 1 && (is(sub, "info") || is(sub, "docs")) {
		names = nil
		for _, name := range c.args[1:] {
			names = append(names, strings.ToLower(string(name)))
		}
	}
	switch {
	case is(sub, "count"):
		return c.count(len(names))
	case is(sub, "list"):
		c.Array(len(names))
		c.Strings(names...)
	case is(sub, "info"):
		c.Array(len(names))
		for _, name := range names {
			commands[name].describe(c.Writer)
		}
	case is(sub, "docs"):
		names = slices.DeleteFunc(names, func(name string) bool { return commands[name] == nil })
		c.Map(len(names))
		for _, name := range names {
			c.Strings(name)
			c.Map(3)
			c.Strings("summary", "As in Redis; docs/redis.md lists the differences.", "since", "1.0.0", "group", "generic")
		}
	default:
		return unsupported(c.name, c.args[0])
	}
	return nil
}

// describe takes nil for an unknown command.
func (cmd *command) describe(w *resp.Writer) {
	if cmd == nil {
		w.Bulk(nil)
		return
	}
	w.Array(10)
	w.Strings(cmd.name)
	w.Int(int64(cmd.arity))
	switch {
	case cmd.flags&writes != 0:
		w.Array(1)
		w.Status("write")
	case cmd.flags&reads != 0:
		w.Array(1)
		w.Status("readonly")
	default:
		w.Array(0)
	}
	for _, n := range []int{min(cmd.keys.stride, 1), cmd.keys.last, cmd.keys.stride} {
		w.Int(int64(n))
	}
	for range 4 { // categories, tips, key specifications and subcommands
		w.Array(0)
	}
}
