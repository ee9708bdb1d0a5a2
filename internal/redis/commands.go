package redis

import (
	"bytes"
	"fmt"
	"strings"

	"github.com/ramdur/ramdur/internal/data/kv"
	"github.com/ramdur/ramdur/internal/net/security"
)

type flags uint8

const (
	reads flags = 1 << iota
	writes
	// open commands need no token, and immediate ones are not queued by MULTI.
	open
	immediate
	// piecemeal commands have another way, if one transaction will not do.
	piecemeal

	changes = reads | writes
)

// keySpec says which arguments are keys: every stride-th, from the first to last. A
// negative last counts from the end.
type keySpec struct{ last, stride int }

var (
	none  = keySpec{}
	one   = keySpec{1, 1}
	two   = keySpec{2, 1}
	all   = keySpec{-1, 1}
	pairs = keySpec{-1, 2}
)

type command struct {
	name string
	// arity is the number of words, with the name; a negative one is a least number.
	arity int
	flags flags
	keys  keySpec
	// do runs in a transaction. Outside MULTI, alone takes its place, after the commands
	// before it have ended. plan changes only the state of MULTI, and returns the step.
	do    func(*call) error
	alone func(c *conn, cmd *command, args [][]byte) error
	plan  func(*conn) step
}

var commands = map[string]*command{}

func init() {
	for _, cmd := range []*command{
		{name: "get", arity: 2, flags: reads, keys: one, do: get},
		{name: "mget", arity: -2, flags: reads, keys: all, do: mget},
		{name: "strlen", arity: 2, flags: reads, keys: one, do: strlen},
		{name: "getrange", arity: 4, flags: reads, keys: one, do: getrange},
		{name: "set", arity: -3, flags: writes, keys: one, do: set},
		{name: "setex", arity: 4, flags: writes, keys: one, do: setFor(seconds)},
		{name: "psetex", arity: 4, flags: writes, keys: one, do: setFor(milliseconds)},
		{name: "mset", arity: -3, flags: writes, keys: pairs, do: mset},
		{name: "setnx", arity: 3, flags: changes, keys: one, do: msetnx},
		{name: "msetnx", arity: -3, flags: changes, keys: pairs, do: msetnx},
		{name: "getset", arity: 3, flags: changes, keys: one, do: getset},
		{name: "getdel", arity: 2, flags: changes, keys: one, do: getdel},
		{name: "getex", arity: -2, flags: changes, keys: one, do: getex},
		{name: "append", arity: 3, flags: changes, keys: one, do: appendTo},
		{name: "setrange", arity: 4, flags: changes, keys: one, do: setrange},
		{name: "incr", arity: 2, flags: changes, keys: one, do: increment(1)},
		{name: "decr", arity: 2, flags: changes, keys: one, do: increment(-1)},
		{name: "incrby", arity: 3, flags: changes, keys: one, do: increment(1)},
		{name: "decrby", arity: 3, flags: changes, keys: one, do: increment(-1)},
		{name: "incrbyfloat", arity: 3, flags: changes, keys: one, do: incrementFloat},

		{name: "exists", arity: -2, flags: reads, keys: all, do: exists},
		{name: "type", arity: 2, flags: reads, keys: one, do: typeOf},
		{name: "del", arity: -2, flags: changes, keys: all, do: del},
		{name: "unlink", arity: -2, flags: changes, keys: all, do: del},
		{name: "rename", arity: 3, flags: changes, keys: two, do: rename},
		{name: "renamenx", arity: 3, flags: changes, keys: two, do: rename},
		{name: "copy", arity: -3, flags: changes, keys: two, do: copyKey},
		{name: "expire", arity: -3, flags: changes, keys: one, do: expire(seconds)},
		{name: "pexpire", arity: -3, flags: changes, keys: one, do: expire(milliseconds)},
		{name: "expireat", arity: -3, flags: changes, keys: one, do: expire(atSecond)},
		{name: "pexpireat", arity: -3, flags: changes, keys: one, do: expire(atMillisecond)},
		{name: "persist", arity: 2, flags: changes, keys: one, do: persist},
		{name: "ttl", arity: 2, flags: reads, keys: one, do: ttl(seconds)},
		{name: "pttl", arity: 2, flags: reads, keys: one, do: ttl(milliseconds)},
		{name: "expiretime", arity: 2, flags: reads, keys: one, do: ttl(atSecond)},
		{name: "pexpiretime", arity: 2, flags: reads, keys: one, do: ttl(atMillisecond)},
		{name: "scan", arity: -2, flags: reads, do: scan, alone: apart},
		{name: "keys", arity: 2, flags: reads, do: listKeys, alone: apart},
		{name: "dbsize", arity: 1, flags: reads, do: dbsize, alone: apart},
		{name: "flushdb", arity: -1, flags: changes | piecemeal, do: flush, alone: flushAlone},
		{name: "flushall", arity: -1, flags: changes | piecemeal, do: flush, alone: flushAlone},

		{name: "multi", arity: 1, plan: multi},
		{name: "exec", arity: 1, plan: execBlock},
		{name: "discard", arity: 1, plan: discard},
		{name: "watch", arity: -2, flags: immediate, keys: all, alone: watch},
		{name: "unwatch", arity: 1, do: (*call).ok, alone: unwatch},

		{name: "hello", arity: -1, flags: open, alone: hello},
		{name: "auth", arity: -2, flags: open, alone: auth},
		{name: "quit", arity: -1, flags: open | immediate, alone: quit},
		{name: "reset", arity: 1, flags: open | immediate, alone: reset},
		{name: "readonly", arity: 1, alone: chooseReads},
		{name: "readwrite", arity: 1, alone: chooseReads},
		{name: "client", arity: -2, do: clientCommand, alone: apart},
		{name: "select", arity: 2, do: selectDB},
		{name: "ping", arity: -1, do: ping},
		{name: "echo", arity: 2, do: ping},
		{name: "time", arity: 1, do: clock},
		{name: "info", arity: -1, do: info, alone: apart},
		{name: "config", arity: -2, do: config, alone: apart},
		{name: "command", arity: -1, do: describeCommands, alone: apart},
		{name: "cluster", arity: -2, do: func(*call) error { return replyError("ERR This instance has cluster support disabled") }},
	} {
		commands[cmd.name] = cmd
	}
}

// apart gives a command a run of its own: its range would make others conflict, or its
// reply is large.
func apart(c *conn, cmd *command, args [][]byte) error {
	c.execute([]step{{cmd: cmd, args: args}})
	return nil
}

// find returns the command that args name, if the connection may send it.
func (c *conn) find(args [][]byte) (*command, error) {
	var buf [16]byte
	name := buf[:0]
	for _, b := range args[0][:min(len(args[0]), len(buf))] {
		if 'A' <= b && b <= 'Z' {
			b += 'a' - 'A'
		}
		name = append(name, b)
	}
	switch cmd := commands[string(name)]; {
	case cmd == nil && (string(name) == "post" || string(name) == "host:"):
		return nil, errQuit // a web page is trying to pass off its request's body as commands
	case cmd == nil:
		return nil, replyError(fmt.Sprintf("ERR unknown command '%.128s': it is unsupported; RAM-DUR has strings, keys and transactions", args[0]))
	case !cmd.takes(len(args)):
		return nil, wrongArity(cmd.name)
	case c.rights == security.None && cmd.flags&open == 0:
		return nil, replyError("NOAUTH Authentication required.")
	case c.rights < security.Write && cmd.flags&writes != 0:
		return nil, replyError(fmt.Sprintf("NOPERM '%s' needs write rights, and the token has %v rights", cmd.name, c.rights))
	case cmd.name == "client":
		return cmd, checkClient(args[1:])
	default:
		return cmd, nil
	}
}

func (cmd *command) takes(words int) bool {
	return words == cmd.arity || cmd.arity < 0 && words >= -cmd.arity
}

func wrongArity(name string) error {
	return replyError("ERR wrong number of arguments for '" + name + "' command")
}

func unsupported(name string, sub []byte) error {
	return replyError(fmt.Sprintf("ERR unknown subcommand '%.128s': it is unsupported in %s", sub, strings.ToUpper(name)))
}

func (cmd *command) checkKeys(args [][]byte) error {
	last := cmd.keys.last
	if last < 0 {
		last += len(args)
	}
	for i := 1; i <= last; i += cmd.keys.stride {
		if err := kv.CheckKey(len(args[i])); err != nil {
			return err
		}
	}
	return nil
}

// is reports whether an argument is the given word, in any case.
func is(arg []byte, word string) bool {
	return len(arg) == len(word) && bytes.EqualFold(arg, []byte(word))
}
