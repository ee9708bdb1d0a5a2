package checkpoint

import (
	"context"
	"errors"
	"math/rand/v2"
	"time"

	"github.com/ramdur/ramdur/internal/data/kv"
	"github.com/ramdur/ramdur/internal/data/units"
)

// Old versions are collected by sweeping the whole store, which costs a write
// nothing and needs no list that could be lost. A sweep is due when as much has
// been written as half of what the last one kept and a quarter of the history
// that it passed over, so its cost per write is constant; or when it would take
// no more than one part in sweepRest of the time.
//
// What a sweep deletes keeps its space until Pebble compacts it, which only
// further writes bring about. So a quiet store does more: it sweeps once the
// rows written number one part in quietShare of those kept and have left the
// history, and it compacts as it goes.
const (
	sweepRest  = 100
	quietShare = 16
)

// A store is quiet after quietPeriod with less than quietBytesPerSecond written,
// where each row counts as rowCostBytes beside its size.
const (
	quietPeriod         = 2 * time.Second
	quietBytesPerSecond = 2 * units.MiB
	rowCostBytes        = units.KiB
)

// amount is a number of rows and their size.
type amount struct{ rows, bytes int64 }

func (a amount) plus(b amount) amount  { return amount{a.rows + b.rows, a.bytes + b.bytes} }
func (a amount) minus(b amount) amount { return amount{a.rows - b.rows, a.bytes - b.bytes} }

// sweeps is what decides when the next sweep is due.
type sweeps struct {
	horizon   kv.Version // of the last
	written   amount     // when it began
	found     tally
	restUntil time.Time
	// dueAfterBytes of writes repay another pass over what was found.
	dueAfterBytes int64
	// untidy says that it left space to return because the store was busy.
	untidy bool
	// ripeAt, unless it is 0, is the horizon at which a quiet store sweeps.
	ripeAt kv.Version
}

// meter tells a quiet store from a busy one.
type meter struct {
	since   time.Time
	written amount // by then
	quiet   bool
}

func (db *DB) written() amount { return amount{db.writtenRows.Load(), db.writtenBytes.Load()} }

// quiet is for the holder of db.collecting.
func (db *DB) quiet() bool {
	m, now, written := &db.meter, time.Now(), db.written()
	recent, elapsed := written.minus(m.written), now.Sub(m.since)
	busy := float64(recent.bytes+recent.rows*rowCostBytes) > quietBytesPerSecond*max(elapsed, quietPeriod).Seconds()
	if busy || elapsed >= quietPeriod {
		*m = meter{since: now, written: written, quiet: !busy}
	}
	return m.quiet
}

// Collect removes the versions and tombstones that no readable snapshot can
// see, if that is due. While little is written it also gives their space back.
func (db *DB) Collect(ctx context.Context) error {
	select {
	case db.collecting <- struct{}{}:
		defer func() { <-db.collecting }()
	default:
		return nil
	}
	if !db.sweepDue() {
		return nil
	}
	return db.sweepAll(ctx, false)
}

func (db *DB) sweepDue() bool {
	s, at, quiet := &db.sweeps, db.Position(), db.quiet()
	written := db.written().minus(s.written)
	if unswept := written.plus(s.found.young); !quiet {
		s.ripeAt = 0
	} else if s.ripeAt == 0 && (unswept.rows > s.found.kept.rows/quietShare || unswept.bytes > s.found.kept.bytes/quietShare) {
		s.ripeAt = at.Version
	}
	if quiet && s.untidy {
		return true
	}
	return at.Horizon != s.horizon &&
		(written.bytes >= s.dueAfterBytes || !time.Now().Before(s.restUntil) || s.ripeAt != 0 && at.Horizon >= s.ripeAt)
}

// Compact removes everything that no snapshot from the present horizon on can
// see, and returns once the files that held it are deleted. It does not wait for
// the files that an open View holds; those go when it is closed.
func (db *DB) Compact(ctx context.Context) error {
	select {
	case db.collecting <- struct{}{}:
		defer func() { <-db.collecting }()
	case <-ctx.Done():
		return ctx.Err()
	}
	return db.sweepAll(ctx, true)
}

// sweepAll sweeps the rows a piece at a time. Each piece has its own view and
// may be compacted before the next, so that little spare space is needed.
func (db *DB) sweepAll(ctx context.Context, thorough bool) error {
	next := sweeps{horizon: db.Position().Horizon, written: db.written()}
	mayCompact := func() bool { return thorough || db.quiet() }
	var sweeping time.Duration
	wasteful := thorough
	for first := firstRow; first != nil; {
		began := time.Now()
		// A sweep stops giving way to commits once they have made the next one due.
		behind := db.written().minus(next.written).bytes >= max(db.sweeps.dueAfterBytes, pieceBytes)
		p, err := db.sweepPiece(ctx, first, behind)
		if errors.Is(err, errReplaced) {
			return db.sweepAll(ctx, thorough)
		} else if err != nil {
			return err
		}
		sweeping += time.Since(began)
		next.found = tally{next.found.kept.plus(p.kept), next.found.young.plus(p.young)}
		if thorough || worthCompacting(p.deadBytes, p.kept.bytes+p.young.bytes) {
			if wasteful = true; !mayCompact() {
				next.untidy = true
			} else if err := db.compactRange(ctx, first, p.end()); err != nil {
				return err
			}
		}
		first = p.next
	}
	if wasteful || worthCompacting(db.blobBytes()) {
		done, err := db.compactRest(ctx, mayCompact)
		if err != nil {
			return err
		}
		next.untidy = next.untidy || !done
	}
	next.restUntil = time.Now().Add(sweepRest * sweeping)
	// By chance it comes a little sooner, so that the cores do not all sweep at once.
	next.dueAfterBytes = next.found.kept.bytes/2 + next.found.young.bytes/4
	next.dueAfterBytes -= rand.Int64N(next.dueAfterBytes/4 + 1)
	db.sweeps = next
	return nil
}
