package transport

import (
	"errors"
	"fmt"
	"io"
	"sync/atomic"
	"time"

	"github.com/ramdur/ramdur/internal/data/codec"
	"github.com/ramdur/ramdur/internal/data/units"
	"github.com/ramdur/ramdur/internal/net/wire"
)

const (
	firstInputBytes = 4 * units.KiB
	// busyInputBytes is as far as a buffer grows to take more frames per read.
	busyInputBytes = 128 * units.KiB
)

// errTruncated has no wire code: to a caller it is a lost connection, and a code
// would pass for a refusal of its request.
var errTruncated = errors.New("truncated frame")

// Frame is a received frame. Body is valid until the next one is received.
type Frame struct {
	Op   wire.Op
	ID   uint32
	Body *codec.Reader
}

// Err returns the error that an OpError frame carries, and nil for any other.
func (f Frame) Err() error {
	if f.Op != wire.OpError {
		return nil
	}
	remote := new(wire.Error)
	if err := f.Body.Whole(remote); err != nil {
		return err
	}
	return remote
}

// input is the receiving half of a Conn.
type input struct {
	buf        []byte
	start, end int
	filled     bool // the last read filled the buffer
	given      bool // to another protocol, whose reader may still be at work
	body       *codec.Reader
	limit      int // on a body
}

// buffered reports whether a whole frame can be had without the network.
func (in *input) buffered() bool {
	have := in.end - in.start
	return have >= wire.HeaderBytes && int64(have-wire.HeaderBytes) >= int64(wire.ParseHeader(in.buf[in.start:]).Length)
}

// Receive returns the next frame, waiting at most timeout at a time for more
// of it; 0 is no limit. After an error the connection is closed.
func (c *Conn) Receive(timeout time.Duration) (Frame, error) {
	header, err := c.header(timeout)
	if err != nil {
		return Frame{}, c.fail(err)
	}
	frame, err := c.frame(header, timeout)
	if err != nil {
		return Frame{}, c.fail(err)
	}
	return frame, nil
}

// header reads and checks a header, before anything is allocated for its body.
func (c *Conn) header(timeout time.Duration) (wire.Header, error) {
	in := &c.in
	in.body.Reset(nil)
	if len(in.buf) > keepBytes && in.end-in.start <= busyInputBytes {
		in.resize(busyInputBytes)
	}
	if err := c.fill(wire.HeaderBytes, timeout); err != nil {
		if errors.Is(err, io.EOF) && in.start < in.end {
			err = fmt.Errorf("%w: the input ended after %d bytes of a header", errTruncated, in.end-in.start)
		}
		return wire.Header{}, err
	}
	header := wire.ParseHeader(in.buf[in.start:])
	in.start += wire.HeaderBytes
	return header, header.Check(in.limit)
}

func (c *Conn) frame(header wire.Header, timeout time.Duration) (Frame, error) {
	in, size := &c.in, int(header.Length)
	if err := c.fill(size, timeout); err != nil {
		if errors.Is(err, io.EOF) {
			err = fmt.Errorf("%w: the input ended after %d of %d bytes", errTruncated, in.end-in.start, size)
		}
		return Frame{}, err
	}
	in.body.Reset(in.buf[in.start : in.start+size])
	in.start += size
	return Frame{Op: header.Op, ID: header.ID, Body: in.body}, nil
}

// discard passes over a body without keeping it.
func (c *Conn) discard(size int) error {
	for size > 0 {
		if err := c.fill(1, stallTimeout); err != nil {
			return c.fail(err)
		}
		n := min(size, c.in.end-c.in.start)
		c.in.start += n
		size -= n
	}
	return nil
}

// fill buffers at least need bytes. The buffer grows with the bytes that have
// arrived, never with a length that was only claimed.
func (c *Conn) fill(need int, timeout time.Duration) error {
	in := &c.in
	if in.end-in.start >= need {
		return nil
	}
	if timeout > 0 {
		defer c.net.SetReadDeadline(time.Time{}) //nolint:errcheck // if it fails, so does the next read
	}
	for in.end-in.start < need {
		switch have := in.end - in.start; {
		case in.buf == nil:
			in.resize(firstInputBytes)
		case have == len(in.buf):
			in.resize(min(4*len(in.buf), need+firstInputBytes))
		case in.filled && len(in.buf) < busyInputBytes:
			in.resize(2 * len(in.buf))
		case in.start > 0:
			in.start, in.end = 0, copy(in.buf, in.buf[in.start:in.end])
		}
		if timeout > 0 {
			_ = c.net.SetReadDeadline(time.Now().Add(timeout)) // if it fails, so does the read
		}
		n, err := c.net.Read(in.buf[in.end:])
		if err != nil && n == 0 {
			return err
		}
		in.end += n
		in.filled = in.end == len(in.buf)
	}
	return nil
}

func (in *input) resize(size int) {
	buf := make([]byte, size)
	in.start, in.end = 0, copy(buf, in.buf[in.start:in.end])
	in.buf, in.filled = buf, false
}

// refuse tells the peer why the connection is about to close, and returns why.
func (c *Conn) refuse(id uint32, why error) error {
	if errors.Is(why, errTruncated) {
		why = wire.Errorf(wire.CodeInvalid, "%v", why)
	}
	if wire.CodeOf(why) == 0 {
		return why
	}
	c.SetPatience(time.Second)
	if c.Write(wire.OpError, id, wire.AsError(why)) != nil {
		return why
	}
	// Closing with input unread would reset the connection and could take the
	// message with it.
	if half, ok := c.net.(interface{ CloseWrite() error }); ok && half.CloseWrite() == nil {
		_ = c.net.SetReadDeadline(time.Now().Add(time.Second))
		_, _ = io.CopyN(io.Discard, c.net, int64(max(c.in.limit, busyInputBytes)))
	}
	return why
}

// ReceiveStream reads the chunks of a stream, calling each for every one, and
// decodes the frame that ends it into last.
func (c *Conn) ReceiveStream(timeout time.Duration, each func(body *codec.Reader) error, last codec.Decodable) error {
	for {
		frame, err := c.Receive(timeout)
		if err != nil {
			return err
		}
		switch frame.Op {
		case wire.OpChunk:
			if err := each(frame.Body); err != nil {
				return err
			}
		case wire.OpReply:
			return frame.Body.Whole(last)
		case wire.OpError:
			return frame.Err()
		default:
			return fmt.Errorf("%w: frame of kind %d in a stream", codec.ErrMalformed, frame.Op)
		}
	}
}

// Expect receives one frame, which must be of the given kind, into body.
func (c *Conn) Expect(op wire.Op, timeout time.Duration, body codec.Decodable) error {
	frame, err := c.Receive(timeout)
	if err == nil {
		err = frame.Err()
	}
	if err != nil {
		return err
	}
	if frame.Op != op {
		return fmt.Errorf("%w: frame of kind %d where %d was due", codec.ErrMalformed, frame.Op, op)
	}
	return frame.Body.Whole(body)
}

// Budget is an amount of bytes or requests shared between goroutines.
type Budget struct {
	Limit int64
	used  atomic.Int64
}

// Take reserves n, unless the limit has been reached. It may go past the limit by
// that one request, so that small requests cannot starve a large one.
func (b *Budget) Take(n int) bool {
	if b.used.Add(int64(n))-int64(n) >= b.Limit {
		b.Give(n)
		return false
	}
	return true
}

// Give returns what Take reserved.
func (b *Budget) Give(n int) { b.used.Add(-int64(n)) }

// Used returns how much is reserved.
func (b *Budget) Used() int64 { return b.used.Load() }
