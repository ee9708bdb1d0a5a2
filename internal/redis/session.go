package redis

import (
	"fmt"
	"slices"
	"strings"
	"time"

	"github.com/ramdur/ramdur/internal/net/security"
	"github.com/ramdur/ramdur/internal/redis/resp"
)

const (
	// recheckPeriod is how long a connection keeps the rights of a withdrawn token.
	recheckPeriod = time.Second
	maxNameBytes  = 1024

	errWrongPass = replyError("WRONGPASS invalid username-password pair or user is disabled.")
)

// logIn gives the connection a token's rights, even if that is none.
func (c *conn) logIn(token string) {
	before := c.rights
	c.token, c.rights, c.checked = token, c.server.gate.Authenticate(token), time.Now()
	if c.rights < before {
		c.multi.spoil()
	}
	if c.rights == security.None && (before != security.None || c.strangerUntil.IsZero()) {
		c.strangerUntil = c.checked.Add(c.server.patience.client)
	}
}

func (c *conn) recheck() {
	if c.server.gate.NeedsToken() && c.arrived.Sub(c.checked) >= recheckPeriod {
		c.logIn(c.token)
	}
}

// authenticate takes any user's name, since a token says who it is for. The user
// "readonly" is for clients that cannot send READONLY on each new connection.
func (c *conn) authenticate(user, token []byte) error {
	if len(token) > security.MaxTokenBytes || c.server.gate.Authenticate(string(token)) == security.None {
		return errWrongPass
	}
	c.logIn(string(token))
	c.server.recognise(c)
	c.strangerBytes = 0
	c.readOnly = c.readOnly || is(user, "readonly")
	return nil
}

func auth(c *conn, _ *command, args [][]byte) error {
	switch {
	case len(args) > 3:
		return errSyntax
	case len(args) == 2 && !c.server.gate.NeedsToken():
		return replyError("ERR AUTH <password> called without any password configured for the default user. Are you sure your configuration is correct?")
	}
	err := c.authenticate(args[len(args)-2], args[len(args)-1])
	if err == nil {
		c.reply.Status("OK")
	}
	return err
}

func hello(c *conn, _ *command, args [][]byte) (err error) {
	protocol, name := c.protocol(), c.name
	if args = args[1:]; len(args) > 0 {
		var ok bool
		if protocol, ok = resp.Integer(args[0]); !ok {
			return replyError("ERR Protocol version is not an integer or out of range")
		}
		if args = args[1:]; protocol != 2 && protocol != 3 {
			return replyError("NOPROTO unsupported protocol version")
		}
	}
	for len(args) > 0 && err == nil {
		switch {
		case is(args[0], "auth") && len(args) >= 3:
			err, args = c.authenticate(args[1], args[2]), args[3:]
		case is(args[0], "setname") && len(args) >= 2:
			err, args = setName(&name, args[1]), args[2:]
		default:
			err = replyError(fmt.Sprintf("ERR Syntax error in HELLO option '%.32s'", args[0]))
		}
	}
	if err == nil && c.rights == security.None {
		err = replyError("NOAUTH HELLO needs a token: send HELLO <proto> AUTH <user> <token>, or AUTH first")
	}
	if err != nil {
		return err
	}
	w := &c.reply
	c.name, w.V3 = name, protocol == 3
	w.Map(7)
	w.Strings("server", "redis", "version", redisVersion, "proto")
	w.Int(protocol)
	w.Strings("id")
	w.Int(c.id)
	w.Strings("mode", "standalone", "role", "master", "modules")
	w.Array(0)
	return nil
}

func (c *conn) protocol() int64 {
	if c.reply.V3 {
		return 3
	}
	return 2
}

func setName(name *string, text []byte) error {
	if len(text) > maxNameBytes {
		return replyError("ERR the name is over the limit of 1 KiB")
	}
	if slices.ContainsFunc(text, func(b byte) bool { return b < '!' || b > '~' }) {
		return replyError("ERR Client names cannot contain spaces, newlines or special characters.")
	}
	*name = string(text)
	return nil
}

func quit(c *conn, _ *command, _ [][]byte) error {
	c.reply.Status("OK")
	return errQuit
}

func reset(c *conn, _ *command, _ [][]byte) error {
	c.unwatch()
	c.session, c.reply.V3 = session{rights: c.rights}, false
	c.logIn("")
	c.reply.Status("RESET")
	return nil
}

func chooseReads(c *conn, cmd *command, _ [][]byte) error {
	c.readOnly = cmd.name == "readonly"
	c.reply.Status("OK")
	return nil
}

func selectDB(c *call) error {
	if err := checkDB(c.args[0]); err != nil {
		return err
	}
	return c.ok()
}

var clientArities = map[string]int{"id": 1, "getname": 1, "setname": 2, "setinfo": 3, "info": 1, "list": 1, "no-evict": 2, "no-touch": 2}

// checkClient is apart from the command, since MULTI refuses these at once.
func checkClient(args [][]byte) error {
	for sub, arity := range clientArities {
		if is(args[0], sub) && len(args) != arity {
			return wrongArity("client|" + sub)
		} else if is(args[0], sub) {
			return nil
		}
	}
	return unsupported("client", args[0])
}

// clientCommand may be carried out again, which changes nothing.
func clientCommand(c *call) (err error) {
	switch conn, sub := c.conn, strings.ToLower(string(c.args[0])); {
	case sub == "id":
		return c.count(int(conn.id))
	case sub == "getname" && conn.name == "":
		return c.value(nil)
	case sub == "getname":
		return c.value([]byte(conn.name))
	case sub == "info" || sub == "list":
		c.Text(fmt.Sprintf("id=%d addr=%s laddr=%s name=%s db=0 user=default resp=%d lib-name=%s lib-ver=%s\n",
			conn.id, conn.socket.RemoteAddr(), conn.socket.LocalAddr(), conn.name, conn.protocol(), conn.library, conn.libVersion))
		return nil
	case sub == "setname":
		err = setName(&conn.name, c.args[1])
	case sub == "setinfo" && is(c.args[1], "lib-name"):
		err = setName(&conn.library, c.args[2])
	case sub == "setinfo" && is(c.args[1], "lib-ver"):
		err = setName(&conn.libVersion, c.args[2])
	case sub == "setinfo" || !is(c.args[1], "on") && !is(c.args[1], "off"):
		err = errSyntax
	}
	if err != nil {
		return err
	}
	return c.ok()
}
