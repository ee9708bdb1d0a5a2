package workload

import (
	"context"
	"fmt"
	"net"
	"strconv"
	"strings"
	"time"

	"github.com/ramdur/ramdur/client"
	"github.com/ramdur/ramdur/internal/rig/resptest"
	"github.com/ramdur/ramdur/jepsen/internal/history"
	"github.com/ramdur/ramdur/jepsen/internal/listappend"
)

// redis sends a pipeline to some node's Redis port, and returns the last reply. Its
// errors are the library's: only ErrOutcomeUnknown leaves a write open.
func (c *Client) redis(ctx context.Context, writes bool, commands ...[]string) (resptest.Reply, error) {
	if c.conn == nil {
		addrs := c.RedisAddrs()
		conn, err := new(net.Dialer).DialContext(ctx, "tcp", addrs[c.Rand.IntN(len(addrs))])
		if err != nil {
			return resptest.Reply{}, client.ErrUnavailable
		}
		c.conn = resptest.New(conn)
	}
	conn := c.conn
	stop := context.AfterFunc(ctx, func() { _ = conn.Close() }) // its calls then fail
	replies, err := conn.Do(commands...)
	if !stop() || err != nil {
		c.hangUp()
	}
	for i := 0; i < len(replies) && err == nil; i++ {
		switch kind, _, _ := strings.Cut(replies[i].Text, " "); {
		case replies[i].Kind != '-':
		case kind == "TRYAGAIN" && (i == len(replies)-1 || !writes):
			c.hangUp() // and with that, any watch
			return resptest.Reply{}, client.ErrUnavailable
		case kind == "UNKNOWN":
			return resptest.Reply{}, client.ErrOutcomeUnknown
		default:
			return resptest.Reply{}, fmt.Errorf("%s: %v", commands[i][0], replies[i])
		}
	}
	switch {
	case err != nil && writes:
		return resptest.Reply{}, client.ErrOutcomeUnknown
	case err != nil:
		return resptest.Reply{}, client.ErrUnavailable
	}
	return replies[len(replies)-1], nil
}

func (c *Client) hangUp() {
	if c.conn != nil {
		_ = c.conn.Close() // nothing is owed to it
		c.conn = nil
	}
}

// Close ends the session.
func (c *Client) Close() {
	c.hangUp()
	c.DB.Close()
}

const redisAppendPrefix = "redis-append/"

func newRedisAppend(origin time.Time) Workload {
	return &appends{
		recorder: history.NewRecorder(origin), keys: newWindow(8, 24), model: listappend.StrictSerializable, transact: appendByRedis,
		readAll: func(ctx context.Context, c *Client, ops []history.Op) error { return appendByRedis(ctx, c, ops, true) },
	}
}

// appendByRedis keeps a list as its elements with spaces before them. It uses APPEND in
// a block or, for a lone append, as often WATCH and SET.
func appendByRedis(ctx context.Context, c *Client, ops []history.Op, _ bool) error {
	commands, writes := [][]string{{"multi"}}, false
	for _, op := range ops {
		if key := keyName(redisAppendPrefix, op.Key); op.Kind == history.KindAppend {
			commands, writes = append(commands, []string{"append", key, fmt.Sprint(" ", op.Element)}), true
		} else {
			commands = append(commands, []string{"get", key})
		}
	}
	if only := commands[1]; len(ops) == 1 && writes && c.oneIn(2) {
		old, err := c.redis(ctx, false, []string{"watch", only[1]}, []string{"get", only[1]})
		if err != nil {
			return err
		}
		if c.dawdle(ctx); c.conn == nil { // the watch has gone with it
			return client.ErrUnavailable
		}
		commands[1] = []string{"set", only[1], old.Text + only[2]}
	}
	reply, err := c.redis(ctx, writes, append(commands, []string{"exec"})...)
	if err == nil && reply.Null {
		return client.ErrConflict
	}
	for i := 0; i < len(ops) && err == nil; i++ {
		if ops[i].Kind != history.KindAppend {
			ops[i].List, err = parseList(reply.Items[i].Text)
		}
	}
	return err
}

func parseList(text string) (list []int64, err error) {
	for field := range strings.FieldsSeq(text) {
		n, err := strconv.ParseInt(field, 10, 64)
		if err != nil {
			return nil, err
		}
		list = append(list, n)
	}
	return list, nil
}
