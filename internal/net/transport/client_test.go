package transport

import (
	"context"
	"errors"
	"fmt"
	"math"
	"strings"
	"sync"
	"testing"
	"time"

	"github.com/ramdur/ramdur/internal/data/codec"
	"github.com/ramdur/ramdur/internal/net/wire"
)

func connect(t *testing.T) (*testServer, *Client) {
	s := newServer(t)
	return s, NewClient(dial(t, s.listen(t), asClient))
}

func TestAnswersInAnyOrderReachTheirCalls(t *testing.T) {
	s, c := connect(t)
	c.lastID = math.MaxUint32 - 10 // the IDs wrap round on the way
	const calls = 200
	var callers sync.WaitGroup
	defer callers.Wait()
	for i := range calls {
		callers.Go(func() {
			var got text
			want := text(fmt.Sprint(i))
			if err := c.Call(t.Context(), patience, opHold, want, &got); err != nil || got != want {
				t.Errorf("call %s got %q, %v", want, got, err)
			}
		})
	}
	for range calls {
		held := await(t, s.held)
		if held.id == 0 {
			t.Error("a call has the ID of requests without an answer")
		}
		defer held.Reply(held.body)
	}
	checkEcho(t, c, "not held up")
	if c.InFlight() != calls || s.connections() != 1 {
		t.Errorf("%d calls are in flight on %d connections", c.InFlight(), s.connections())
	}
}

func TestFramesOfEverySizeShareAConnection(t *testing.T) {
	s := newServer(t)
	c := NewClient(dial(t, s.listen(t), asNode))
	var callers sync.WaitGroup
	for _, edge := range []int{20, firstInputBytes, busyInputBytes, keepBytes} {
		callers.Go(func() {
			for size := edge - 20; size < edge+4; size++ {
				checkEcho(t, c, text(strings.Repeat(fmt.Sprint(size, " "), size/2+1)[:size]))
			}
		})
	}
	callers.Wait()
	checkEcho(t, c, text(strings.Repeat("x", wire.MaxBodyBytes-len(codec.Marshal(text("")))-3)))
}

func TestACallThatEndsEarlyLeavesItsReplyAlone(t *testing.T) {
	s, c := connect(t)
	var timedOut, cancelled text
	if err := await(t, start(t.Context(), c, time.Millisecond, &timedOut)); !errors.Is(err, ErrTimeout) || errors.Is(err, ErrNotSent) {
		t.Errorf("got %v, want a timeout", err)
	}
	await(t, s.held).Reply(text("late"))

	ctx, cancel := context.WithCancel(t.Context())
	done := start(ctx, c, patience, &cancelled)
	held := await(t, s.held)
	cancel()
	if err := await(t, done); !errors.Is(err, context.Canceled) || errors.Is(err, ErrNotSent) {
		t.Errorf("got %v, want a cancellation", err)
	}
	held.Reply(text("late"))
	if err := await(t, start(ctx, c, patience, &cancelled)); !errors.Is(err, context.Canceled) || !errors.Is(err, ErrNotSent) {
		t.Errorf("got %v, want a call that was never sent", err)
	}

	checkEcho(t, c, "after the late answers")
	if timedOut != "" || cancelled != "" || c.InFlight() != 0 || len(s.held) > 0 {
		t.Errorf("the replies are %q and %q, with %d calls in flight and %d held", timedOut, cancelled, c.InFlight(), len(s.held))
	}
}

func TestCancellationsThatRaceWithAnswersMixNothingUp(t *testing.T) {
	_, c := connect(t)
	var callers sync.WaitGroup
	for caller := range 8 {
		callers.Go(func() {
			for i := range 500 {
				ctx, cancel := context.WithTimeout(t.Context(), time.Duration(i)*time.Microsecond)
				var got text
				want := text(fmt.Sprint(caller, i))
				err := c.Call(ctx, patience, opEcho, want, &got)
				if cancel(); err == nil && got != want || err != nil && (got != "" || !errors.Is(err, context.DeadlineExceeded)) {
					t.Errorf("call %s got %q, %v", want, got, err)
				}
			}
		})
	}
	callers.Wait()
}

func TestALostConnectionIsNeitherARefusalNorUnsent(t *testing.T) {
	for name, lastWords := range map[string][]byte{
		"nothing":        nil,
		"half an answer": frameOf(wire.OpReply, 1, text("answer"))[:wire.HeaderBytes+2],
		"garbage":        []byte("HTTP/1.1 400 Bad Request\r\n"),
	} {
		s, c := connect(t)
		done := start(t.Context(), c, patience, new(text))
		server := await(t, s.held).conn
		_, err := server.net.Write(lastWords)
		must(t, err)
		server.Close()
		if err := await(t, done); err == nil || errors.Is(err, ErrNotSent) || errors.Is(err, ErrTimeout) || wire.CodeOf(err) != 0 {
			t.Errorf("%s: the call got %v, with code %d", name, err, wire.CodeOf(err))
		}
		if err := await(t, start(t.Context(), c, patience, new(text))); !errors.Is(err, ErrNotSent) {
			t.Errorf("%s: the next call got %v", name, err)
		}
	}
}

func TestABadAnswerFailsOnlyItsCall(t *testing.T) {
	s, c := connect(t)
	for _, op := range []wire.Op{wire.OpReply, wire.OpError, wire.OpChunk} {
		done := start(t.Context(), c, patience, new(text))
		await(t, s.held).Settle(op, wire.Number(1))
		if err := await(t, done); !errors.Is(err, codec.ErrMalformed) {
			t.Errorf("frame of kind %d: %v", op, err)
		}
	}
	checkEcho(t, c, "still open")
}

// stepped is a client whose watcher the test drives, a tick at a time.
type stepped struct {
	*Client
	server *testServer
}

func newStepped(t *testing.T) stepped {
	s, c := connect(t)
	return stepped{c, s}
}

func (c stepped) start(ctx context.Context, t *testing.T, timeout time.Duration) (<-chan error, heldRequest) {
	c.mu.Lock()
	c.watching = true
	c.mu.Unlock()
	done := start(ctx, c.Client, timeout, new(text))
	return done, await(t, c.server.held)
}

func (c stepped) pass(d time.Duration) {
	for range d / watchPeriod {
		c.expire()
	}
}

func TestACallGetsItsWholeTimeout(t *testing.T) {
	for _, timeout := range []time.Duration{watchPeriod - 1, watchPeriod, 2*watchPeriod + 1} {
		c := newStepped(t)
		done, _ := c.start(t.Context(), t, timeout)
		// A watcher that is already running can tick at once.
		var waited time.Duration
		for c.expire() {
			waited += watchPeriod
		}
		if err := await(t, done); !errors.Is(err, ErrTimeout) || waited < timeout || waited >= timeout+watchPeriod {
			t.Errorf("a call with a timeout of %v ended after %v, with %v", timeout, waited, err)
		}
	}
}

func TestASilentConnectionIsDropped(t *testing.T) {
	const each = deadAfter / 5
	for name, timeout := range map[string]time.Duration{"timed out": each - watchPeriod, "cancelled": time.Hour} {
		c := newStepped(t)
		for i := range 5 {
			if ended(c.conn) {
				t.Fatalf("dropped after only %d calls that %s", i, name)
			}
			ctx, cancel := context.WithCancel(t.Context())
			done, _ := c.start(ctx, t, timeout)
			c.pass(each)
			cancel()
			if await(t, done) == nil {
				t.Fatal("an unanswered call succeeded")
			}
		}
		if !ended(c.conn) {
			t.Errorf("still open after %v of calls that %s", deadAfter, name)
		}
	}
}

func TestASlowAnswerOnALiveConnectionIsAwaited(t *testing.T) {
	c := newStepped(t)
	slow, held := c.start(t.Context(), t, time.Hour)
	c.pass(2 * deadAfter)
	checkEcho(t, c.Client, "alive")
	impatient, _ := c.start(t.Context(), t, watchPeriod)
	c.pass(2 * watchPeriod)
	if err := await(t, impatient); !errors.Is(err, ErrTimeout) {
		t.Errorf("got %v, want a timeout", err)
	}
	held.Reply(text("at last"))
	must(t, await(t, slow))
}
