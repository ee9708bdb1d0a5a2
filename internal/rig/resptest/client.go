// Package resptest is a plain Redis client for tests and the fault harness. It never
// sends a command twice, and it trusts its server.
package resptest

import (
	"bufio"
	"fmt"
	"io"
	"net"
	"strconv"
	"strings"

	"github.com/ramdur/ramdur/internal/redis/resp"
)

// Reply is a reply as it was sent.
type Reply struct {
	// Kind is its first byte.
	Kind  byte
	Text  string
	Items []Reply
	Null  bool
}

// String writes the reply on one line, as in *[+OK $value :3 $nil].
func (r Reply) String() string {
	switch {
	case r.Kind == 0:
		return ""
	case r.Null:
		return string(r.Kind) + "nil"
	case r.Items != nil:
		return fmt.Sprintf("%c%v", r.Kind, r.Items)
	}
	return string(r.Kind) + r.Text
}

// Client is one connection.
type Client struct {
	net.Conn
	in *bufio.Reader
}

// New takes over a connection.
func New(conn net.Conn) *Client { return &Client{conn, bufio.NewReader(conn)} }

// Encode returns the bytes of some commands.
func Encode(commands ...[]string) []byte {
	var w resp.Writer
	for _, args := range commands {
		w.Array(len(args))
		w.Strings(args...)
	}
	return w.Buf
}

// Do sends commands as a pipeline, and then reads a reply to each.
func (c *Client) Do(commands ...[]string) ([]Reply, error) {
	_, err := c.Write(Encode(commands...))
	replies := make([]Reply, len(commands))
	for i := 0; i < len(replies) && err == nil; i++ {
		replies[i], err = c.Receive()
	}
	return replies, err
}

// Receive reads one reply.
func (c *Client) Receive() (r Reply, err error) {
	line, err := c.in.ReadString('\n')
	if err != nil {
		return r, err
	}
	r.Kind, r.Text = line[0], strings.TrimSuffix(line[1:], "\r\n")
	if r.Null = r.Kind == '_'; !strings.ContainsAny(line[:1], "$=*%~") {
		return r, nil
	}
	n, err := strconv.Atoi(r.Text)
	if r.Text, r.Null = "", n < 0; err != nil || r.Null {
		return r, err
	}
	switch r.Kind {
	case '$', '=':
		text := make([]byte, n+2)
		_, err = io.ReadFull(c.in, text)
		r.Text = string(text[:n])
		return r, err
	case '%':
		n *= 2
	}
	r.Items = make([]Reply, n)
	for i := 0; i < n && err == nil; i++ {
		r.Items[i], err = c.Receive()
	}
	return r, err
}
