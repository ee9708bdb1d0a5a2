package client_test

import (
	"errors"
	"fmt"
	"log/slog"
	"strings"
	"sync/atomic"
	"testing"
	"time"

	"github.com/ramdur/ramdur/client"
	"github.com/ramdur/ramdur/internal/data/kv"
	"github.com/ramdur/ramdur/internal/net/transport"
	"github.com/ramdur/ramdur/internal/net/wire"
)

// counted is a cacheable function that says how often it has run.
type counted struct {
	call func(*client.Tx, string) ([]string, error)
	runs atomic.Int64
}

func count(name string, fn func(*client.Tx, string) ([]string, error), opts ...client.CacheableOption) *counted {
	c := new(counted)
	c.call = client.Cacheable(name, func(tx *client.Tx, arg string) ([]string, error) {
		c.runs.Add(1)
		return fn(tx, arg)
	}, opts...)
	return c
}

func valueOf(tx *client.Tx, key string) ([]string, error) {
	value, err := tx.Get(key)
	if errors.Is(err, client.ErrNotFound) {
		return nil, nil
	}
	return []string{string(value)}, err
}

func valuesUnder(tx *client.Tx, prefix string) (values []string, err error) {
	for row, err := range tx.Scan(client.Prefix(prefix)) {
		if err != nil {
			return nil, err
		}
		values = append(values, string(row.Value))
	}
	return values, nil
}

func (c *counted) want(t *testing.T, tx *client.Tx, arg, want string) {
	t.Helper()
	got, err := c.call(tx, arg)
	if err != nil || strings.Join(got, " ") != want {
		t.Fatalf("the result is %q, %v; want %q", got, err, want)
	}
	clear(got) // the caller owns it
}

// wantHit waits until a call, as new as writer's session, does not run the function.
func (c *counted) wantHit(t *testing.T, db, writer *client.DB, arg, want string) {
	t.Helper()
	eventually(t, func() error {
		before := c.runs.Load()
		c.want(t, begin(t, db, client.ReadOnly(), client.After(writer.Token())), arg, want)
		return unless(c.runs.Load() == before, "it ran again")
	})
}

func TestAResultFollowsAllThatItRead(t *testing.T) {
	r := startCached(t)
	value, list := count("value", valueOf), count("list", valuesUnder)
	page := count("page", func(tx *client.Tx, prefix string) ([]string, error) {
		title, titleErr := value.call(tx, prefix+"title")
		rows, err := list.call(tx, prefix+"row/")
		return append(title, rows...), errors.Join(titleErr, err)
	})
	page.wantHit(t, r.db, r.writer, r.prefix, "")
	for _, step := range [][3]string{{"title", "T", "T"}, {"row/2", "b", "T b"}, {"row/1", "a", "T a b"}, {"title", "U", "U a b"}} {
		put(t, r.writer, r.prefix+step[0], step[1])
		page.wantHit(t, r.db, r.writer, r.prefix, step[2])
	}

	// A write elsewhere costs nothing, and one to the title does not repeat the scan.
	pages, lists := page.runs.Load(), list.runs.Load()
	for _, step := range [][3]string{{"rows", "x", "U a b"}, {"title", "V", "V a b"}} {
		put(t, r.writer, r.prefix+step[0], step[1])
		r.awaitChanges(t)
		page.want(t, begin(t, r.db, client.ReadOnly()), r.prefix, step[2])
	}
	if page.runs.Load() != pages+1 || list.runs.Load() != lists {
		t.Errorf("the page ran %d more times and the scan %d", page.runs.Load()-pages, list.runs.Load()-lists)
	}
}

// awaitChanges returns once the cache has heard of all that the writer has done.
func (r cacheRig) awaitChanges(t *testing.T) {
	t.Helper()
	marker := fmt.Sprint(r.prefix, "marker", time.Now().UnixNano())
	wantCached(t, r.db, marker, missing)
	put(t, r.writer, marker, "")
	wantCached(t, r.db, marker, "")
}

func TestConcurrentMissesAreComputedOnceAndErrorsAgain(t *testing.T) {
	r := startCached(t)
	wantCached(t, r.db, r.prefix, missing)
	const callers = 8
	var arrived atomic.Int64
	slow := count("slow", func(tx *client.Tx, key string) ([]string, error) {
		for arrived.Load() < callers {
			time.Sleep(time.Millisecond)
		}
		return valueOf(tx, key)
	})
	must(t, together(callers, func(int) error {
		return r.db.View(within(t), func(tx *client.Tx) error {
			arrived.Add(1)
			return fails(slow.call(tx, r.prefix))
		}, client.MaxStale(time.Hour), client.NoSession())
	}))
	failing := count("failing", func(*client.Tx, string) ([]string, error) { return nil, errCut })
	for range 2 {
		wantError(t, fails(failing.call(begin(t, r.db), "")), errCut)
	}
	if slow.runs.Load() != 1 || failing.runs.Load() != 2 {
		t.Errorf("they ran %d and %d times", slow.runs.Load(), failing.runs.Load())
	}
}

func TestAResultInAnUpdate(t *testing.T) {
	r := startCached(t)
	value, list, key := count("value", valueOf), count("list", valuesUnder), r.prefix+"row/1"
	for fn, arg := range map[*counted]string{value: key, list: r.prefix + "row/"} {
		put(t, r.writer, key, "committed")
		fn.wantHit(t, r.db, r.writer, arg, "committed")

		// It sees the transaction's own write, which nobody else does.
		tx := begin(t, r.db)
		must(t, tx.Put(key, []byte("mine")))
		fn.want(t, tx, arg, "mine")
		fn.want(t, begin(t, r.db), arg, "committed")
		must(t, tx.Rollback())

		// A hit is certified.
		eventually(t, func() error {
			before := fn.runs.Load()
			tx = begin(t, r.db)
			fn.want(t, tx, arg, "committed")
			return unless(fn.runs.Load() == before, "it ran again")
		})
		must(t, tx.Put(r.prefix+"copy", nil))
		put(t, r.writer, key, "changed")
		wantError(t, tx.Commit(), client.ErrConflict)
	}
	writes := count("writes", func(tx *client.Tx, key string) ([]string, error) { return nil, tx.Put(key, nil) })
	wantError(t, fails(writes.call(begin(t, r.db), key)), client.ErrReadOnly, "must not write")
	wantError(t, fails(client.Cacheable("odd", func(*client.Tx, func()) (int, error) { return 0, nil })(begin(t, r.db), nil)), nil, `"odd"`, "func()")
}

func TestSharedResults(t *testing.T) {
	r := startCached(t)
	c, _ := shared(t)
	other := pin(t, c.Addr("vnode1"), roomy)
	here, there := count("shared", valueOf, client.Shared()), count("shared", valueOf, client.Shared())
	for _, value := range []string{"1", "2"} {
		put(t, r.writer, r.prefix, value)
		here.wantHit(t, r.db, r.writer, r.prefix, value)
		there.wantHit(t, other, r.writer, r.prefix, value)
	}
	// The keeper is given little time, so on a slow machine one may be computed twice.
	eventually(t, func() error {
		key := fmt.Sprint(r.prefix, time.Now().UnixNano())
		here.want(t, begin(t, r.db), key, "")
		runs, taken := there.runs.Load(), other.CacheStats().Shared
		there.want(t, begin(t, other), key, "")
		return unless(there.runs.Load() == runs && other.CacheStats().Shared == taken+1, "it was computed twice")
	})
}

func TestANodeTakesNoIntervalOnTrust(t *testing.T) {
	t.Parallel()
	c, prefix := shared(t)
	for _, claim := range []kv.Interval{{From: 1 << 60, Until: 1 << 60}, kv.Always} {
		request, got := &wire.SharedResult{Call: fmt.Sprint(prefix, claim), Result: kv.Result{Interval: claim}}, new(wire.SharedResult)
		must(t, fails(transport.Ask(within(t), c.Addr("vnode1"), wire.Hello{}, wire.OpPutResult, request, new(wire.Number))))
		must(t, fails(transport.Ask(within(t), c.Addr("vnode1"), wire.Hello{}, wire.OpGetResult, request, got)))
		if got.Until >= 1<<60 {
			t.Errorf("a claim of %v is passed on as %v", claim, got.Interval)
		}
	}
}

func TestTwoResultsForOneCallRaiseAWarning(t *testing.T) {
	var logged strings.Builder
	r := startCached(t, client.WithLogger(slog.New(slog.NewTextHandler(&logged, nil))))
	inner := false
	var fickle *counted
	fickle = count("fickle", func(tx *client.Tx, key string) ([]string, error) {
		if inner = !inner; inner { // the same call ends first, with another result
			return []string{"outer"}, fails(fickle.call(tx, key))
		}
		return []string{"inner"}, nil
	})
	fickle.want(t, begin(t, r.db), "", "outer")
	if r.db.CacheStats().Nondeterministic != 1 || !strings.Contains(logged.String(), "not deterministic") || !strings.Contains(logged.String(), "fickle") {
		t.Errorf("the statistics are %+v, and the log is %q", r.db.CacheStats(), &logged)
	}
}

func TestTimeLeftIsNotCached(t *testing.T) {
	r := startCached(t)
	must(t, r.db.Put(within(t), r.prefix, nil, client.TTL(time.Hour)))
	wantCached(t, r.db, r.prefix, "")
	left := count("left", func(tx *client.Tx, key string) ([]string, error) {
		_, _, err := tx.TTL(key)
		return nil, err
	})
	tx := begin(t, r.db, client.ReadOnly())
	left.want(t, tx, r.prefix, "")
	if left.want(t, tx, r.prefix, ""); left.runs.Load() != 2 {
		t.Error("the second call was told the time left at the first")
	}
}

func TestTwoProcessesThatDisagreeRaiseAWarning(t *testing.T) {
	r := startCached(t, client.WithLogger(slog.New(slog.DiscardHandler)))
	c, _ := shared(t)
	other := pin(t, c.Addr("vnode1"), roomy)
	there := count("fickle", func(*client.Tx, string) ([]string, error) { return []string{"there"}, nil }, client.Shared())
	here := count("fickle", func(_ *client.Tx, arg string) ([]string, error) {
		return []string{"here"}, fails(there.call(begin(t, other), arg)) // which offers its result first
	}, client.Shared())
	// The keeper is given little time, so on a slow machine a result may not reach it.
	eventually(t, func() error {
		here.want(t, begin(t, r.db), fmt.Sprint(r.prefix, time.Now().UnixNano()), "here")
		return unless(r.db.CacheStats().Nondeterministic > 0, "there is no warning")
	})
}
