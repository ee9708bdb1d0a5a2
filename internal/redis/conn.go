package redis

import (
	"cmp"
	"context"
	"crypto/tls"
	"errors"
	"io"
	"net"
	"strings"
	"time"

	"github.com/ramdur/ramdur/internal/data/kv"
	"github.com/ramdur/ramdur/internal/data/units"
	"github.com/ramdur/ramdur/internal/net/security"
	"github.com/ramdur/ramdur/internal/net/transport"
	"github.com/ramdur/ramdur/internal/net/wire"
	"github.com/ramdur/ramdur/internal/redis/resp"
	"github.com/ramdur/ramdur/internal/server/service"
)

const (
	// maxCommandBytes holds the largest transaction with its framing. It also bounds
	// what MULTI queues, and the watched keys.
	maxCommandBytes = kv.MaxTxnBytes + 4*units.MiB
	firstInputBytes = 2 * units.KiB
	// maxRunSteps keeps a pipeline from becoming a transaction that is likely to conflict.
	maxRunSteps = 1024

	// A connection may send maxStrangerBytes before it authenticates, with each command
	// charged for its reply too.
	maxStrangerBytes, strangerCharge = 32 * units.KiB, 256

	handshakeTimeout = 4 * time.Second
	// farewell is how long a closing connection has to take its last replies.
	farewell = time.Second
)

var (
	strangerLimits = resp.Limits{Args: 16, ArgBytes: units.KiB, Bytes: 4 * units.KiB}
	clientLimits   = resp.Limits{Args: 2*kv.MaxTxnKeys + 1, ArgBytes: kv.MaxValueBytes, Bytes: maxCommandBytes}

	errQuit = errors.New("the connection is to end")
)

// conn is one client. While it waits for a run, whichever goroutine executes that uses it.
type conn struct {
	server   *Server
	executor *executor
	// net is socket, or TLS over it.
	net, socket net.Conn
	ctx         context.Context
	cancel      context.CancelFunc
	// seated says that seat is a client's. Until then another connection may displace this one.
	seat   *transport.Seat
	seated bool

	parser    resp.Parser
	input     []byte
	allowance allowance
	// arrived is when input last grew, and due by when the next read must end.
	arrived, due time.Time
	// filled says that the last read filled the buffer, and progressed that it ended a command.
	filled, progressed bool
	run                []step
	// outage is why a run of this input failed. The rest of it must not overtake that run.
	outage  error
	reply   resp.Writer
	output  output
	draft   service.Draft
	request request

	id int64
	session
	// checked is when the token last gave rights, and strangerUntil how long the
	// connection may go on without any.
	checked, strangerUntil time.Time
	strangerBytes          int
}

// session is what RESET resets.
type session struct {
	token                     string
	rights                    security.Rights
	name, library, libVersion string
	readOnly                  bool
	multi                     *block
	watches                   *watches
}

// newConn needs s.mu.
func newConn(s *Server, socket net.Conn) *conn {
	c := &conn{server: s, executor: s.executor, net: socket, socket: socket, id: s.lastID}
	c.ctx, c.cancel = context.WithCancel(s.ctx)
	client := &activity{began: time.Now(), disconnect: c.abort}
	c.allowance, c.output.allowance = allowance{slots: s.inputs, client: client}, allowance{slots: s.outputs, client: client}
	c.output.changed.L, c.output.limit = &c.output.mu, s.outputBytes
	c.logIn("")
	return c
}

func (c *conn) abort() {
	c.cancel()
	_ = c.socket.Close() // nothing more can be done for this client
}

func (c *conn) serve() {
	defer c.abort()
	defer context.AfterFunc(c.executor.node.Context(), c.cancel)()
	defer context.AfterFunc(c.ctx, func() {
		_ = c.socket.SetReadDeadline(time.Now()) // if it fails, so does the read
		time.AfterFunc(farewell, c.abort)
	})()
	if c.secure() != nil {
		return
	}
	sent := make(chan struct{})
	go func() {
		defer close(sent)
		if c.output.run(c.net, c.server.patience.client) != nil {
			c.abort()
		}
	}()
	var err error
	for err == nil {
		if err = c.receive(); err == nil {
			err = c.consume()
		}
	}
	c.unwatch()
	c.input, c.multi = nil, nil
	c.allowance.shrink(0)
	c.output.end()
	<-sent
	c.output.allowance.shrink(0)
	// Closing with input unread would reset the connection, and could take an error with it.
	if half, ok := c.net.(interface{ CloseWrite() error }); ok && errors.Is(err, errQuit) && half.CloseWrite() == nil {
		_ = c.net.SetReadDeadline(time.Now().Add(farewell))
		_, _ = io.CopyN(io.Discard, c.net, int64(4*c.parser.Limits.Bytes))
	}
}

func (c *conn) secure() error {
	config := c.server.gate.ServerTLS()
	if config == nil {
		return nil
	}
	ctx, cancel := context.WithTimeout(c.ctx, handshakeTimeout)
	defer cancel()
	secured := tls.Server(c.socket, config)
	err := secured.HandshakeContext(ctx)
	if plain, ok := errors.AsType[tls.RecordHeaderError](err); ok && plain.Conn != nil {
		_, _ = c.socket.Write([]byte("-ERR this port requires TLS\r\n")) // it is closed either way
	}
	if c.net = secured; err == nil && c.rights != security.None {
		c.server.recognise(c)
	}
	return err
}

// receive reads more input. The buffer grows with the bytes that have arrived.
func (c *conn) receive() error {
	have, size := len(c.input), max(cap(c.input), firstInputBytes)
	switch {
	case have == size:
		size = min(2*size, maxCommandBytes+freeBytes)
	case size > freeBytes && have < freeBytes:
		size = freeBytes
	}
	// A buffer that a pipeline has filled takes more of it next time.
	if c.filled && size < freeBytes && c.rights != security.None {
		size = min(2*size, freeBytes)
	}
	held := max(size, have+c.multi.bytes()+c.watches.bytes())
	c.allowance.shrink(held)
	if err := c.allowance.cover(c.ctx, held, c.server.patience.client); err != nil {
		return err
	}
	if size != cap(c.input) {
		c.input = append(make([]byte, 0, size), c.input...)
	}
	if err := c.setDue(); err != nil {
		return err
	}
	n, err := c.allowance.transfer(c.net.Read, c.input[have:size])
	if c.input, c.arrived, c.filled = c.input[:have+n], time.Now(), have+n == size; n > 0 {
		return nil
	}
	return err
}

// setDue limits how long a connection stays a stranger, or keeps a slot from others
// without getting anything done.
func (c *conn) setDue() error {
	due := c.due
	switch {
	case c.rights == security.None:
		due = c.strangerUntil
	case c.allowance.held == 0:
		due = time.Time{}
	case due.IsZero() || c.progressed:
		due = time.Now().Add(c.server.patience.client)
	}
	if c.progressed = false; !due.Equal(c.due) {
		c.due = due
		return errors.Join(c.net.SetReadDeadline(due), c.ctx.Err())
	}
	return nil
}

// consume carries out every whole command in the input.
func (c *conn) consume() (err error) {
	c.recheck()
	c.outage = nil
	rest := c.input
	for err == nil {
		if c.parser.Limits = clientLimits; c.rights == security.None {
			c.parser.Limits = strangerLimits
		}
		args, size, malformed := c.parser.Parse(rest)
		if malformed != nil {
			c.run, err = append(c.run, step{err: replyError("ERR " + malformed.Error())}), errQuit
		}
		if rest = rest[size:]; size == 0 {
			break
		}
		if c.rights == security.None {
			if c.strangerBytes += size + strangerCharge; c.strangerBytes > maxStrangerBytes {
				c.run, err = append(c.run, step{err: replyError("NOAUTH Too many commands without authentication.")}), errQuit
			}
		}
		if len(args) > 0 && err == nil {
			err = cmp.Or(c.admit(args), c.ctx.Err())
		}
		if len(c.run) >= maxRunSteps {
			c.finishRun()
		}
	}
	c.finishRun()
	c.flush()
	c.parser.Release()
	if len(rest) < len(c.input) {
		c.input, c.progressed = c.input[:copy(c.input, rest)], c.multi == nil && c.watches.bytes() < freeBytes
	}
	return cmp.Or(err, c.ctx.Err())
}

// admit takes a command if clients have room for this connection. That is settled by the
// first command with rights, or by the one that gives them.
func (c *conn) admit(args [][]byte) error {
	if !c.findSeat() {
		return errQuit
	}
	if err := c.take(args); err != nil {
		return err
	}
	if !c.seated && c.rights != security.None {
		c.seated = c.seat.Take() // if there is no room, the next command is told
	}
	return nil
}

// findSeat reports whether the connection may go on, and otherwise adds the refusal to the run.
func (c *conn) findSeat() bool {
	if c.seated || c.rights == security.None {
		return true
	}
	if c.seated = c.seat.Take(); !c.seated {
		c.run = append(c.run, step{err: replyError(tooManyClients)})
	}
	return c.seated
}

// take adds a command to the run, or ends the run and carries the command out.
func (c *conn) take(args [][]byte) error {
	cmd, err := c.find(args)
	switch {
	case errors.Is(err, errQuit):
		return err
	case err != nil && is(args[0], "exec"):
		c.multi = nil
		c.unwatch()
		c.run = append(c.run, step{err: replyError("EXECABORT Transaction discarded because of: " + strings.TrimPrefix(err.Error(), "ERR "))})
	case err != nil:
		c.multi.spoil()
		c.run = append(c.run, step{err: err})
	case cmd.plan != nil:
		c.run = append(c.run, cmd.plan(c))
	case c.multi != nil && cmd.flags&immediate == 0:
		c.run = append(c.run, c.multi.queue(cmd, args))
	case cmd.alone == nil:
		c.run = append(c.run, step{cmd: cmd, args: args})
	default:
		c.finishRun()
		if err := cmd.alone(c, cmd, args); errors.Is(err, errQuit) {
			return err
		} else if err != nil {
			c.reply.Error(errorText(err))
		}
	}
	return nil
}

func (c *conn) finishRun() {
	c.execute(c.run)
	clear(c.run)
	c.run = c.run[:0]
}

// execute writes the replies of some steps. Those that do not go together, for their
// size, their conflicts or a full disk, go in halves.
func (c *conn) execute(steps []step) {
	if len(steps) == 0 {
		return
	}
	err := cmp.Or(c.outage, c.ctx.Err())
	if err == nil {
		err = c.executor.execute(c, steps)
	}
	switch full := wire.CodeOf(err) == wire.CodeDiskFull; {
	case len(steps) > 1 && (errors.Is(err, kv.ErrTooLarge) || errors.Is(err, errContended) || full):
		c.execute(steps[:len(steps)/2])
		c.execute(steps[len(steps)/2:])
	case err != nil:
		for i := range steps {
			steps[i].fail(&c.reply, err)
		}
		if c.outage == nil && wire.CodeOf(err) != 0 && !full {
			c.outage = errors.New("an earlier command of the pipeline has failed")
		}
	}
	if len(c.reply.Buf) >= freeBytes/2 {
		c.flush()
	}
}

func (c *conn) flush() {
	var sent bool
	if c.reply.Buf, sent = c.output.send(c.ctx, c.reply.Buf, c.server.patience.client); !sent {
		c.cancel()
	}
}
