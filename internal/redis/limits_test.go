package redis

import (
	"errors"
	"fmt"
	"io"
	"net"
	"slices"
	"strings"
	"testing"
	"time"

	"github.com/ramdur/ramdur/internal/data/kv"
	"github.com/ramdur/ramdur/internal/data/units"
	"github.com/ramdur/ramdur/internal/rig/resptest"
	"github.com/ramdur/ramdur/internal/rig/testcluster"
)

func (r *rig) wantIdle(node string) {
	testcluster.Eventually(r.t, func() error {
		s := r.servers[node]
		if held := len(s.inputs.used[0]) + len(s.inputs.used[1]) + len(s.outputs.used[0]) + len(s.outputs.used[1]); held > 0 {
			return fmt.Errorf("%d slots are held", held)
		}
		return nil
	})
}

func TestMalformedInputIsRefusedAtOnce(t *testing.T) {
	r := startRig(t, 1, 0, time.Hour)
	for input, want := range map[string]string{
		"*2147483647\r\n":                "the limit is 200001",
		"*1\r\n$9223372036854775807\r\n": "the limit is 4 MiB",
		"*1\r\n$4194305\r\n":             "the limit is 4 MiB",
		strings.Repeat("x", 70_000):      "too big inline request",
		"get \"k\r\n":                    "unbalanced quotes",
	} {
		p := r.connect("core1")
		_, err := p.Write([]byte("incr before\r\n" + input))
		must(t, err)
		for _, want := range []string{":…", "-ERR Protocol error: …" + want + "…"} {
			reply, err := p.Receive()
			must(t, err)
			wantReplies(t, []resptest.Reply{reply}, want)
		}
		p.wantHangUp()
	}
	page := r.connect("core1")
	_, err := page.Write([]byte("POST / HTTP/1.1\r\nHost: x\r\n\r\nflushall\r\n"))
	must(t, err)
	page.wantHangUp()
	r.connect("core1").want("get before", "$5")
	r.wantIdle("core1")
}

func TestTheConnectionLivesOnAfterAnError(t *testing.T) {
	r := startRig(t, 1, 0, time.Hour)
	p := r.connect("core1")
	for _, command := range []string{"lpush l x", "hset h f v", "eval x 0", "subscribe c", "client tracking on", "config set save 1"} {
		p.want(command, "-ERR unknown …unsupported…")
	}
	wantReplies(t, p.do([]string{"mset", "a", "1", "", "2"}, []string{"set", strings.Repeat("k", kv.MaxKeyBytes+1), "v"}), "-ERR key is empty… -ERR key is 4097 bytes; the limit is 4 KiB")
	p.want("setrange a 4194304 x; setrange a 9223372036854775807 x; set a v ex 4000000000; dbsize", "-ERR value is … -ERR value is … -ERR invalid expire time…100 years :0")
	wantReplies(t, p.do(append([][]string{{"watch", "a", ""}}, script("multi; set a 1; exec")...)...), "-ERR key is empty… +OK +QUEUED *nil")
	replies := p.do(slices.Concat(script("multi"), slices.Repeat(script("command docs"), 15_000), script("exec"))...)
	wantReplies(t, replies[len(replies)-1:], "-ERR the reply is too large…")
	p.want("multi; set a 1; hello 3; exec; get a", "+OK +QUEUED -ERR Command not allowed… -EXECABORT … $nil")
}

func TestLargeValuesAndPipelines(t *testing.T) {
	if testing.Short() {
		t.Skip("it moves too many bytes for a short run")
	}
	r := startRig(t, 1, 1, time.Hour)
	p, value := r.connect("vnode1"), strings.Repeat("v", kv.MaxValueBytes)
	wantReplies(t, p.do([]string{"set", "k", value}), "+OK")

	// Together they are past the limit of a transaction; one by one they are not.
	p.want("copy k 1; copy k 2; copy k 3; copy k 4; copy k 5", ":1 :1 :1 :1 :1")
	p.want("multi; copy k 6; copy k 7; copy k 8; copy k 9; exec; exists 6", "+OK …-ERR transaction is … :0")
	p.want("mget"+strings.Repeat(" k", 17), "-ERR the reply is too large; the limit is 64 MiB")
	for _, reply := range p.do(script("get 1; get 5; getset 2 small")...) {
		if reply.Text != value {
			t.Fatalf("got %.100v", reply)
		}
	}

	// All of this is sent before anything is read, and is more than the sockets hold.
	const n = 30_000
	key := strings.Repeat("k", 600)
	wantReplies(t, p.do([]string{"set", key, key}), "+OK")
	if replies := p.do(slices.Repeat([][]string{{"get", key}}, n)...); replies[n-1].Text != key {
		t.Fatalf("got %.100v", replies[n-1])
	}
	r.wantIdle("vnode1")
}

func TestStalledClientsAreDisconnected(t *testing.T) {
	r := startRig(t, 1, 0, time.Hour)
	r.connect("core1").do([]string{"set", "k", strings.Repeat("v", units.MiB)})
	delete(r.servers, "core1")
	r.patience.client = 500 * time.Millisecond
	idle := r.connect("core1")
	for _, input := range []string{strings.Repeat("get k\r\n", 5000), "*1\r\n$4000000\r\n" + strings.Repeat("x", 2_000_000)} {
		_, err := r.connect("core1").Write([]byte(input))
		must(t, err)
	}
	testcluster.Eventually(t, func() error {
		s := r.servers["core1"]
		s.mu.Lock()
		defer s.mu.Unlock()
		if s.lastID < 3 || s.conns > 1 {
			return fmt.Errorf("%d of %d connections are open", s.conns, s.lastID)
		}
		return nil
	})
	r.wantIdle("core1")
	idle.want("ping", "+PONG")
}

func TestAStalledClientLosesItsSlotToOneThatWaits(t *testing.T) {
	r := startRig(t, 1, 0, time.Hour)
	value := strings.Repeat("v", 2*units.MiB)
	r.connect("core1").do([]string{"set", "k", value})
	delete(r.servers, "core1")
	r.patience.client, r.patience.hoard = time.Hour, 200*time.Millisecond
	p, s := r.connect("core1"), r.servers["core1"]
	p.do([]string{"set", "medium", value[:100*units.KiB]})
	for stall, large := range map[string]chan struct{}{
		"mget" + strings.Repeat(" k", 12) + "\r\n": s.outputs.used[1],
		strings.Repeat("get medium\r\n", 300):      s.outputs.used[1],
		"*1\r\n$4000000\r\n" + value:               s.inputs.used[1],
	} {
		r.wantIdle("core1")
		for range cap(large) - 1 {
			large <- struct{}{}
		}
		// A socket would take the first replies, and free the slot for a moment. A pipe takes none.
		stalled, served := net.Pipe()
		must(t, stalled.SetDeadline(time.Now().Add(2*testcluster.Patience)))
		s.adopt(served)
		_, err := stalled.Write([]byte(stall))
		must(t, err)
		testcluster.Eventually(t, func() error { return map[int]error{1: errors.New("a slot is free")}[cap(large)-len(large)] })
		wantReplies(t, p.do([]string{"getset", "k", value}), "$vvv…")
		if _, err := stalled.Read(make([]byte, 1)); !errors.Is(err, io.EOF) {
			t.Fatalf("after %.12q the stalled client is still served: %v", stall, err)
		}
		for range cap(large) - 1 {
			<-large
		}
	}
}

func TestASmallNodeLimitsRepliesAndNotWrites(t *testing.T) {
	r := startRig(t, 1, 0, time.Hour)
	r.addr("core1")
	s := r.servers["core1"]
	s.mu.Lock()
	s.outputBytes = outputBytes(units.MiB / 2)
	s.mu.Unlock()
	p := r.connect("core1")
	p.want("multi; setrange a 1000000 x; setrange b 1000000 x; setrange c 1000000 x; exec", "+OK +QUEUED +QUEUED +QUEUED *[:1000001 :1000001 :1000001]")
	p.want("mget a b c", "-ERR the reply is too large; the limit is 2 MiB")
}

func TestCursorsAreBounded(t *testing.T) {
	cs, key := newCursors(), make([]byte, kv.MaxKeyBytes)
	slow, fast := cs.advance(0, []byte("a")), uint64(0)
	for range 5000 {
		fast = cs.advance(fast, key)
	}
	if after, _ := cs.find(slow); after != "a" || len(cs.places) != 3 {
		t.Fatalf("after one long scan there are %d cursors, and another's is at %q", len(cs.places), after)
	}
	for range 5000 {
		fast = cs.advance(0, key)
	}
	if _, known := cs.find(fast); !known || len(cs.places)*len(key) > maxCursorBytes {
		t.Fatalf("%d cursors are kept; the newest: %t", len(cs.places), known)
	}
}

func TestWaitingForRoomHoldsUpNoOtherWriter(t *testing.T) {
	r := startRig(t, 1, 0, time.Hour)
	p, waiter := r.connect("core1"), r.connect("core1")
	p.do([]string{"set", "big", strings.Repeat("v", 2*units.MiB)})
	r.wantIdle("core1")
	slots := r.servers["core1"].outputs
	for range cap(slots.used[1]) {
		slots.used[1] <- struct{}{}
	}
	_, err := waiter.Write(resptest.Encode(script("getset big small")...))
	must(t, err)
	testcluster.Eventually(t, func() error { return map[int]error{0: errors.New("it is not waiting yet")}[len(slots.used[0])] })
	p.want("expire big 1000", ":1") // in the same lane
	<-slots.used[1]
	reply, err := waiter.Receive()
	must(t, err)
	wantReplies(t, []resptest.Reply{reply}, "$vvv…")
}
