package client

import (
	"cmp"
	"fmt"
	"log/slog"
	"sync/atomic"
	"time"

	"github.com/ramdur/ramdur/client/internal/gocodec"
	"github.com/ramdur/ramdur/client/internal/nearcache"
	"github.com/ramdur/ramdur/internal/data/kv"
)

// changesPatience is how long a call waits for changes that are on their way, where
// those could show that its cached result still holds.
const changesPatience = 5 * time.Millisecond

// function is what a cacheable function is to the cache.
type function struct {
	name string
	// id sets it apart from one of the same name with other types.
	id     string
	shared bool
	warned atomic.Bool
}

// CacheableOption configures a cacheable function.
type CacheableOption func(*function)

// Shared offers the function's results to other processes, and takes theirs, through
// the vnodes, at the cost of a round trip on each miss. All that use the name must
// compute the same, so change the name when the function changes.
func Shared() CacheableOption { return func(f *function) { f.shared = true } }

// Cacheable returns fn with its results kept in the near cache; without one it only
// calls fn. A result is used for as long as all that fn read, including absent keys,
// scanned ranges and other cacheable functions, is unchanged at the caller's snapshot.
// In an update, those reads are certified as if fn had run.
//
// The name identifies the function. Its result must follow from its argument and from
// what it reads through tx alone, and it must not write. Errors are not cached. Each
// caller gets its own copy of the result. A and R may be any types made of data: no
// interfaces, functions or channels.
func Cacheable[A, R any](name string, fn func(tx *Tx, arg A) (R, error), opts ...CacheableOption) func(tx *Tx, arg A) (R, error) {
	args, argErr := gocodec.For[A]()
	results, resultErr := gocodec.For[R]()
	f := &function{name: name, id: fmt.Sprintf("%q%016x", name, kv.HashString(args.Shape+results.Shape))}
	for _, opt := range opts {
		opt(f)
	}
	describe := func(err error) error {
		if err == nil {
			return nil
		}
		return fmt.Errorf("cacheable function %q: %w", name, err)
	}
	var typeErr error
	if err := cmp.Or(argErr, resultErr); err != nil {
		typeErr = invalid(describe(err))
	}

	return func(tx *Tx, arg A) (result R, err error) {
		switch {
		case typeErr != nil:
			return result, typeErr
		case tx.ended:
			return result, errEnded
		case tx.session.cache == nil:
			defer tx.leave(tx.enter())
			return fn(tx, arg)
		}
		key, err := args.Encode(arg)
		if err != nil {
			return result, describe(err)
		}
		raw, err := tx.call(f, nearcache.ID{Function: f.id, Key: string(key)}, func() (raw []byte, err error) {
			if result, err = fn(tx, arg); err == nil {
				raw, err = results.Encode(result)
				err = describe(err)
			}
			return raw, err
		})
		if err != nil {
			return result, err
		}
		// Also after a miss, so that a caller cannot tell the two apart.
		result, err = results.Decode(raw)
		return result, describe(err)
	}
}

// call returns a call's result from the cache, or else from another process or compute.
func (tx *Tx) call(f *function, id nearcache.ID, compute func() ([]byte, error)) ([]byte, error) {
	cache, counts := tx.session.cache, &tx.db.stats.results
	if !tx.open() {
		if err := tx.takeSnapshot(); err != nil {
			return nil, err
		}
	}
	for waits := 0; ; waits++ {
		e, holds := tx.find(id)
		if e == nil && tx.wanted().From > cache.Through() && cache.connected.Load() {
			cache.Await(tx.wanted().From, changesPatience)
			e, holds = tx.find(id)
		}
		if e != nil && !tx.hasWritten(e.Reads) {
			counts.hits.RecordHits(1)
			return e.Value, tx.adopt(e.Reads, holds, e.Covered, e.Deadline)
		}
		// Another's result may turn out to be for another snapshot, or an error.
		if e != nil || waits == maxFlightWaits {
			break
		}
		land, err := cache.flights.board(tx, id)
		if err != nil {
			return nil, tx.spoil(err)
		}
		if land != nil {
			defer land()
			if e, _ = tx.find(id); e == nil { // or one landed just before
				break
			}
			waits = maxFlightWaits - 1
		}
	}
	counts.misses[cache.Explain(id, tx.oldest)].Add(1)
	if result, found := tx.fetchShared(f, id); found {
		tx.db.stats.shared.Add(1)
		covered := len(tx.db.opts.cachePrefixes) == 0 // hashes do not say which keys they are of
		tx.remember(f, id, result, covered)
		return result.Value, tx.adopt(&result.Reads, result.Interval, covered, result.Deadline)
	}
	return tx.compute(f, id, compute)
}

func (tx *Tx) compute(f *function, id nearcache.ID, compute func() ([]byte, error)) ([]byte, error) {
	frame := tx.enter()
	defer tx.leave(frame)
	value, err := compute()
	if err == nil && !frame.private {
		result := &kv.Result{Value: value, Interval: frame.holds, Reads: frame.reads(), Deadline: frame.expires}
		tx.remember(f, id, result, !frame.uncovered)
		tx.share(f, id, result)
	}
	return value, err
}

func (tx *Tx) remember(f *function, id nearcache.ID, result *kv.Result, covered bool) {
	if tx.session.cache.Add(id, &nearcache.Entry{Value: result.Value, Deadline: result.Deadline, Reads: new(result.Reads), Covered: covered}, result.Interval) {
		tx.db.warnNondeterministic(f)
	}
}

func (db *DB) warnNondeterministic(f *function) {
	if db.stats.nondeterministic.Add(1); !f.warned.Swap(true) {
		cmp.Or(db.opts.logger, slog.Default()).Warn("a cacheable function is not deterministic: it gave two results for one argument and snapshot", "function", f.name)
	}
}
