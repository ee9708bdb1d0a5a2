package transport

import (
	"bytes"
	"encoding/binary"
	"errors"
	"io"
	"net"
	"os"
	"slices"
	"testing"
	"time"

	"github.com/ramdur/ramdur/internal/data/codec"
	"github.com/ramdur/ramdur/internal/net/wire"
)

func TestAStalledPeerCostsABoundedBacklogAndLosesNothing(t *testing.T) {
	near, far := pipe(t)
	body := make(wire.Blob, 64<<10)
	// As much again as the backlog can be in the middle of being written.
	most := uint32(2 * (backlogBytes/len(body) + 1))
	var sent uint32
	var err error
	for ; sent <= most; sent++ {
		if err = near.Send(opEcho, sent, body); err != nil {
			break
		}
	}
	if !errors.Is(err, ErrBacklog) || wire.CodeOf(err) != wire.CodeOverloaded {
		t.Fatalf("after %d frames: %v", sent, err)
	}
	for id := range sent + 1 {
		if id == sent {
			must(t, near.Send(opEcho, id, wire.Empty{}))
		}
		if frame, err := far.Receive(patience); err != nil || frame.ID != id || id == sent && len(frame.Body.Rest()) != 1 {
			t.Fatalf("frame %d arrived as %d, with %v", id, frame.ID, err)
		}
	}
}

func TestAnswersToAStalledPeerShrinkAndThenEndTheConnection(t *testing.T) {
	near, far := pipe(t)
	large := make(wire.Blob, backlogBytes)
	near.queue(wire.OpChunk, 0, large)
	Responder{near, 1}.Reply(large)
	must(t, far.Expect(wire.OpChunk, patience, new(wire.Blob)))
	if err := far.Expect(wire.OpReply, patience, new(wire.Blob)); wire.CodeOf(err) != wire.CodeOverloaded {
		t.Errorf("an answer behind a full backlog: %v", err)
	}

	for sent := 0; !ended(near); sent += len(large) {
		if sent > 2*(2*backlogBytes+wire.MaxBodyBytes) {
			t.Fatalf("%d bytes were taken", sent)
		}
		Responder{near, 2}.Settle(wire.OpReply, large)
	}
}

func TestAWriteOrReadWithoutProgressEndsTheConnection(t *testing.T) {
	near, _ := pipe(t)
	near.SetPatience(time.Millisecond)
	if err := near.Write(opEcho, 1, wire.Empty{}); !errors.Is(err, os.ErrDeadlineExceeded) || !ended(near) {
		t.Errorf("write: %v", err)
	}
	near, _ = pipe(t)
	if _, err := near.Receive(time.Millisecond); !errors.Is(err, os.ErrDeadlineExceeded) || !ended(near) {
		t.Errorf("read: %v", err)
	}
}

// playback is a connection whose peer sends fixed bytes, at most step at a time.
type playback struct {
	net.Conn
	input  []byte
	step   int
	output bytes.Buffer
}

func (p *playback) Read(buf []byte) (int, error) {
	if len(p.input) == 0 {
		return 0, io.EOF
	}
	n := copy(buf, p.input[:min(p.step, len(p.input))])
	p.input = p.input[n:]
	return n, nil
}

func (p *playback) Write(buf []byte) (int, error)  { return p.output.Write(buf) }
func (*playback) Close() error                     { return nil }
func (*playback) RemoteAddr() net.Addr             { return &net.TCPAddr{} }
func (*playback) SetReadDeadline(time.Time) error  { return nil }
func (*playback) SetWriteDeadline(time.Time) error { return nil }

func playing(step int, input ...[]byte) *Conn {
	c := newConn(&playback{input: slices.Concat(input...), step: step})
	c.in.limit = wire.MaxBodyBytes
	return c
}

func claim(op wire.Op, size int) []byte {
	header := frameOf(op, 7, wire.Empty{})[:wire.HeaderBytes]
	binary.BigEndian.PutUint32(header, uint32(size))
	return header
}

func TestTheBufferFollowsWhatArrivedAndNotWhatWasClaimed(t *testing.T) {
	for _, arrived := range []int{0, 100, 5000, 1 << 20} {
		c := playing(1<<30, claim(opEcho, wire.MaxBodyBytes), make([]byte, arrived))
		if _, err := c.Receive(0); err == nil || len(c.in.buf) > max(firstInputBytes, 4*arrived) {
			t.Errorf("%d bytes made a buffer of %d, and ended with %v", arrived, len(c.in.buf), err)
		}
	}
}

func TestLargeBuffersAreLetGo(t *testing.T) {
	large := make(wire.Blob, 4*keepBytes)
	c := playing(1<<30, frameOf(opEcho, 1, large), frameOf(opEcho, 2, wire.Blob("small")))
	for range 2 {
		must(t, c.Expect(opEcho, 0, new(wire.Blob)))
	}
	must(t, c.Write(opEcho, 1, large))
	if kept := max(len(c.in.buf), cap(c.out.Buf), cap(c.spare)); kept > keepBytes {
		t.Errorf("a buffer of %d bytes is kept", kept)
	}
}

// A code would say that the node refused the request, and a watch or a backup
// would give up where it should try another node.
func TestAStreamThatIsCutAnywhereIsALostConnection(t *testing.T) {
	stream := slices.Concat(frameOf(wire.OpChunk, 0, text("chunk")), frameOf(wire.OpReply, 0, wire.Number(1)))
	for n := range len(stream) + 1 {
		var last wire.Number
		err := playing(3, stream[:n]).ReceiveStream(0, func(body *codec.Reader) error { return body.Whole(new(text)) }, &last)
		if whole := n == len(stream); (err == nil) != whole || (last == 1) != whole || wire.CodeOf(err) != 0 {
			t.Fatalf("after %d of %d bytes: %v, with code %d", n, len(stream), err, wire.CodeOf(err))
		}
	}
}

func TestAStreamEndsAtAnErrorOrAStrayFrame(t *testing.T) {
	each := func(*codec.Reader) error { return nil }
	if err := playing(1, frameOf(wire.OpError, 0, wire.Errorf(wire.CodeTooOld, "gone"))).ReceiveStream(0, each, wire.Empty{}); wire.CodeOf(err) != wire.CodeTooOld {
		t.Errorf("an error: %v", err)
	}
	if err := playing(1, frameOf(wire.OpHello, 0, wire.Empty{})).ReceiveStream(0, each, wire.Empty{}); !errors.Is(err, codec.ErrMalformed) {
		t.Errorf("a stray frame: %v", err)
	}
}

func TestRawStartsWithWhatWasAlreadyBuffered(t *testing.T) {
	c := playing(wire.HeaderBytes+5, frameOf(wire.OpReply, 0, wire.Empty{}), []byte("another protocol"))
	must(t, c.Expect(wire.OpReply, 0, wire.Empty{}))
	raw := c.Raw()
	if got, err := io.ReadAll(raw); string(got) != "another protocol" || err != nil {
		t.Errorf("read %q, %v", got, err)
	}
	if must(t, raw.Close()); !ended(c) {
		t.Error("the connection is still open")
	}
}

func TestBudget(t *testing.T) {
	b := Budget{Limit: 10}
	if !b.Take(25) || b.Take(1) {
		t.Error("an unused budget admits one request of any size, and no more")
	}
	if b.Give(25); !b.Take(4) || !b.Take(6) || b.Take(1) || b.Used() != 10 {
		t.Errorf("%d of 10 are used", b.Used())
	}
	if b.Give(6); !b.Take(25) || b.Take(1) {
		t.Error("a budget in use admits a large request too, and then no more")
	}
}

// FuzzReceive compares the frames received, however the network cuts the input,
// with those found by walking over all of it.
func FuzzReceive(f *testing.F) {
	f.Add(uint16(0), slices.Concat(frameOf(opEcho, 1, text("a")), frameOf(wire.OpPing, 2, wire.Empty{}), claim(opEcho, 0)))
	f.Add(uint16(4000), slices.Concat(frameOf(opEcho, 1, make(wire.Blob, 5000)), claim(opEcho, wire.MaxBodyBytes)))
	f.Fuzz(func(t *testing.T, step uint16, input []byte) {
		c := playing(int(step)+1, input)
		for rest := input; ; {
			frame, err := c.Receive(0)
			var want wire.Header
			if len(rest) >= wire.HeaderBytes {
				want, rest = wire.ParseHeader(rest), rest[wire.HeaderBytes:]
			}
			if whole := want.Format == wire.Format && int64(want.Length) <= int64(len(rest)); whole != (err == nil) {
				t.Fatalf("%+v with %d bytes left: %v", want, len(rest), err)
			}
			if len(c.in.buf) > max(firstInputBytes, 4*len(input)) {
				t.Fatalf("%d bytes made a buffer of %d", len(input), len(c.in.buf))
			}
			if err != nil {
				return
			}
			if frame.Op != want.Op || frame.ID != want.ID || !bytes.Equal(frame.Body.Rest(), rest[:want.Length]) {
				t.Fatalf("got %+v, want %+v", frame, want)
			}
			rest = rest[want.Length:]
		}
	})
}
