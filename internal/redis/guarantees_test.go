package redis

import (
	"errors"
	"fmt"
	"slices"
	"strconv"
	"sync"
	"testing"
	"time"

	"github.com/ramdur/ramdur/client"
	"github.com/ramdur/ramdur/internal/rig/resptest"
	"github.com/ramdur/ramdur/internal/rig/testcluster"
)

func together(t *testing.T, n int, work func(i int) error) {
	t.Helper()
	errs := make([]error, n)
	var working sync.WaitGroup
	for i := range n {
		working.Go(func() { errs[i] = work(i) })
	}
	working.Wait()
	must(t, errors.Join(errs...))
}

func TestKeysAreThoseOfTheLibrary(t *testing.T) {
	r := startRig(t, 1, 1, time.Hour)
	p, db, ctx := r.connect("vnode1"), r.Dial(), testcluster.Context(t)
	must(t, db.Put(ctx, "n", []byte("41"), client.TTL(time.Hour)))
	must(t, db.Put(ctx, "empty", nil))
	p.want("incr n; ttl n; get empty; get none", ":42 :3… $ $nil")
	if value, err := db.Get(ctx, "n", client.Strict()); string(value) != "42" {
		t.Errorf("the library reads %q, %v", value, err)
	}
}

func TestAWriteIsSeenAtOnceOnEveryNode(t *testing.T) {
	r := startRig(t, 3, 2, time.Hour)
	var peers []peer
	for _, node := range r.Running() {
		peers = append(peers, r.connect(node))
	}
	for i := range 200 {
		peers[i%len(peers)].want(fmt.Sprint("set k ", i, "; del gone"), "+OK :…")
		peers[(i+1)%len(peers)].want("get k", fmt.Sprint("$", i))
		peers[(i+2)%len(peers)].want("setnx gone 1", ":1") // neither writes, if its snapshot is stale
		peers[(i+3)%len(peers)].want("set gone 2 xx", "+OK")
	}
}

func TestIncrementsAreCombinedAndEachCountsOnce(t *testing.T) {
	const conns, rounds, depth = 24, 25, 4
	r := startRig(t, 1, 2, time.Hour)
	var peers []peer
	for i := range conns {
		peers = append(peers, r.connect(fmt.Sprint("vnode", 1+i%2)))
	}
	sums := make([][]int, conns)
	together(t, conns, func(i int) error {
		for range rounds {
			replies, err := peers[i].Do(slices.Repeat(script("incr n"), depth)...)
			for _, reply := range replies {
				n, bad := strconv.Atoi(reply.Text)
				sums[i], err = append(sums[i], n), errors.Join(err, bad)
			}
			if err != nil || !slices.IsSorted(sums[i]) {
				return fmt.Errorf("replies %v: %w", sums[i], err)
			}
		}
		return nil
	})
	for i, n := range slices.Sorted(slices.Values(slices.Concat(sums...))) {
		if n != i+1 {
			t.Fatalf("increment %d returned %d", i+1, n)
		}
	}
	if commits, err := r.Server("vnode1").Service().Fresh(time.Now(), 0); err != nil || commits.Version >= conns*rounds {
		t.Errorf("%d pipelines took %d commits (%v)", conns*rounds, commits.Version, err)
	}
}

func TestExecFailsOnlyForAWatchedKey(t *testing.T) {
	r := startRig(t, 1, 2, time.Hour)
	p, other := r.connect("vnode1"), r.connect("vnode2")
	for change, want := range map[string]string{"set w 1": "*nil", "set w 2; del w": "*nil", "set unwatched 1": "*[:…]", "del none": "*[:…]"} {
		other.want("set w 0; del w", "+OK :1") // before the WATCH, so no change
		p.want("watch w none", "+OK")
		other.do(script(change)...)
		p.want("multi; incr n; exec", "+OK +QUEUED "+want)
	}

	// Blocks that conflict on other keys are retried inside.
	peers := []peer{p, other, r.connect("core1")}
	together(t, len(peers), func(i int) error {
		for range 50 {
			if replies, err := peers[i].Do(script(fmt.Sprint("watch mine", i, "; multi; incr a; decr b; exec"))...); err != nil || len(replies[4].Items) != 2 {
				return fmt.Errorf("replies %v: %w", replies, err)
			}
		}
		return nil
	})
	p.want("mget a b", "*[$150 $-150]")
}

func TestAWatchOutlastsTheHistory(t *testing.T) {
	r := startRig(t, 1, 0, 2*time.Second)
	quiet, changed, writer := r.connect("core1"), r.connect("core1"), r.connect("core1")
	quiet.want("set old 1; watch old absent", "+OK +OK")
	changed.want("watch blink", "+OK")
	writer.want("set blink 1", "+OK")
	writer.want("del blink", ":1")
	node := r.Server("core1").Service()
	at, err := node.Newest()
	must(t, err)
	testcluster.Eventually(t, func() error {
		writer.want("incr tick", ":…")
		if _, _, err := node.WrittenSince([]byte("old"), at.Version); err == nil {
			return errors.New("the window still reaches back")
		}
		return nil
	})
	quiet.want("multi; incr old; exec", "+OK +QUEUED *[:2]")
	changed.want("multi; incr old; exec", "+OK +QUEUED *nil")
}

func TestWithoutAMajority(t *testing.T) {
	r := startRig(t, 2, 1, time.Hour)
	r.connect("vnode1").want("set k 1", "+OK")
	delete(r.servers, "vnode1")
	r.patience = usualPatience
	strict, relaxed, writer := r.connect("vnode1"), r.connect("vnode1"), r.connect("vnode1")
	relaxed.want("readonly; get k", "+OK $1")
	strict.want("get k", "$1")
	leader, err := r.Leader(testcluster.Context(t))
	must(t, err)
	must(t, r.Kill(map[string]string{"core1": "core2", "core2": "core1"}[leader]))

	// The leader still takes the write, and cannot commit it.
	_, err = writer.Write(resptest.Encode(script("incr k")...))
	must(t, err)
	relaxed.want("get k", "$1")
	strict.want("get k", "-TRYAGAIN nothing was written: …")
	reply, err := writer.Receive()
	must(t, err)
	wantReplies(t, []resptest.Reply{reply}, "-UNKNOWN the outcome is unknown…")
	writer.want("ping", "+PONG")
}

func TestAKeyThatIsDueIsNotReturned(t *testing.T) {
	r := startRig(t, 1, 1, time.Hour)
	p := r.connect("vnode1")
	p.want("set k v px 100; set stays v px 100; persist stays", "+OK +OK :1")
	testcluster.Eventually(t, func() error {
		if replies := p.do(script("get k; keys *")...); fmt.Sprint(replies) != "[$nil *[$stays]]" {
			return fmt.Errorf("replies %v", replies)
		}
		return nil
	})
}

func TestScanFindsEachKeyOnce(t *testing.T) {
	r := startRig(t, 1, 1, time.Hour)
	p, other := r.connect("vnode1"), r.connect("vnode1")
	mset, want := []string{"mset", "other", ""}, []string{}
	for i := range 500 {
		key := fmt.Sprintf("user:%03d", i)
		if mset = append(mset, key, ""); i%10 == 7 {
			want = append(want, key)
		}
	}
	p.do(mset)
	var got []string
	for cursor, first := "0", true; first || cursor != "0"; first = false {
		command := []string{"scan", cursor, "match", "user:*7", "count", "33"}
		replies := append(p.do(command), other.do(command)...) // a cursor can be used again, from any connection
		wantReplies(t, replies[1].Items[1:], replies[0].Items[1].String())
		for _, key := range replies[1].Items[1].Items {
			got = append(got, key.Text)
			p.want("del "+key.Text, ":1")
		}
		cursor = replies[1].Items[0].Text
	}
	if !slices.Equal(got, want) {
		t.Errorf("found %v", got)
	}
	p.want("scan 12345; dbsize", "-ERR invalid cursor… :451")
}

func TestFlushOfMoreThanOneTransactionHolds(t *testing.T) {
	if testing.Short() {
		t.Skip("it moves too many bytes for a short run")
	}
	r := startRig(t, 1, 0, time.Hour)
	p := r.connect("core1")
	for batch := range 5 {
		mset := []string{"mset"}
		for i := range 1000 {
			mset = append(mset, fmt.Sprintf("%d%3999d", batch, i), "")
		}
		wantReplies(t, p.do(mset), "+OK")
	}
	p.want("multi; flushdb; exec; dbsize", "+OK +QUEUED -ERR transaction is …; the limit is 16 MiB :5000")
	p.want("flushdb; dbsize", "+OK :0")
}

func TestAKeyIsGoneAtItsDeadlineBehindAnyBacklog(t *testing.T) {
	r := startRig(t, 1, 1, time.Hour)
	p, watcher, deadline := r.connect("vnode1"), r.connect("vnode1"), time.Now().Add(2*time.Second).Truncate(time.Millisecond)
	must(t, r.Dial().Update(testcluster.Context(t), func(tx *client.Tx) (err error) {
		for i := range 60_000 {
			err = errors.Join(err, tx.Put(fmt.Sprint("backlog", i), nil, client.Deadline(deadline)))
		}
		return err
	}))
	deadline = deadline.Add(time.Millisecond)
	p.want(fmt.Sprintf("set lock old pxat %d; set n 7 pxat %[1]d; set watched v pxat %[1]d", deadline.UnixMilli()), "+OK +OK +OK")
	watcher.want("watch watched", "+OK")
	inTime := time.Now().Before(deadline)
	time.Sleep(time.Until(deadline))
	p.want("get lock; exists lock; pttl lock", "$nil :0 :-2")
	p.want("set lock new nx; incr n; ttl n", "+OK :1 :-1")
	if inTime {
		watcher.want("multi; set other v; exec", "+OK +QUEUED *nil")
	}
	p.want("dbsize", ":2")
}

func TestContendedCommandsGoToTheOwnerOfTheirKey(t *testing.T) {
	const conns, rounds = 12, 100
	r := startRig(t, 1, 3, time.Hour)
	var peers []peer
	for i := range conns {
		peers = append(peers, r.connect(fmt.Sprint("vnode", 1+i%3)))
	}
	peers[0].want("hello 3", "…")
	sums := make([][]string, conns)
	var racing sync.WaitGroup
	for i, p := range peers {
		racing.Go(func() {
			for range rounds {
				replies, err := p.Do(script("incr n; multi; incr n; get missing; exec; setnx n 0")...)
				if err != nil || len(replies[4].Items) != 2 || replies[4].Items[1].Kind == '_' != (i == 0) || replies[5].Text != "0" {
					t.Errorf("connection %d got %v, %v", i, replies, err)
					return
				}
				sums[i] = append(sums[i], replies[0].Text, replies[4].Items[0].Text)
			}
		})
	}
	racing.Wait()
	if distinct := len(slices.Compact(slices.Sorted(slices.Values(slices.Concat(sums...))))); distinct != 2*conns*rounds {
		t.Errorf("%d increments gave %d sums", 2*conns*rounds, distinct)
	}
	peers[1].want("get n", fmt.Sprint("$", 2*conns*rounds))
	var commits, aborts uint64
	for i := range 3 {
		status := r.Server(fmt.Sprint("vnode", 1+i)).Service().Describe()
		commits, aborts = commits+status.Commits, aborts+status.Aborts
	}
	if aborts > commits/4 {
		t.Errorf("the nodes fought: %d aborts to %d commits", aborts, commits)
	}
}
