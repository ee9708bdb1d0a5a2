package checkpoint

import (
	"bytes"
	"context"
	"errors"

	"github.com/cockroachdb/pebble/v2"

	"github.com/ramdur/ramdur/internal/data/kv"
	"github.com/ramdur/ramdur/internal/data/units"
)

const (
	sweepBatchBytes = 256 * units.KiB
	// pieceBytes of rows end a piece, at the next key.
	pieceBytes = 32 * units.MiB
)

var (
	errReplaced  = errors.New("the database was replaced")
	errPieceFull = errors.New("the piece is full")
)

// tally is the rows that a sweep left: those up to its horizon, and those after.
type tally struct{ kept, young amount }

// piece is a swept run of keys.
type piece struct {
	tally
	// deadBytes is what this sweep and earlier ones have deleted, and Pebble still holds.
	deadBytes int64
	next      []byte // where the next piece starts; nil after the last
}

func (p *piece) end() []byte {
	if p.next == nil {
		return endOfRows
	}
	return p.next
}

func (db *DB) sweepPiece(ctx context.Context, first []byte, hurried bool) (piece, error) {
	view, err := db.View()
	if err != nil {
		return piece{}, err
	}
	view.hurried = hurried
	// Readers take the horizon from the published position, which may be a
	// moment behind the view's.
	p, err := view.sweep(ctx, first, min(view.State.Position.Horizon, db.Position().Horizon))
	return p, errors.Join(err, view.Close())
}

// sweep keeps, of each key's versions up to horizon, only the newest, and not
// even that if it is a tombstone. It does one piece, from first on.
func (v *View) sweep(ctx context.Context, first []byte, horizon kv.Version) (p piece, err error) {
	batch := v.db.pebble.NewBatch()
	defer func() { err = errors.Join(err, batch.Close()) }()
	var current, tombstone []byte
	var settled bool // whether the current key's newest version up to horizon has been passed
	var seenBytes int64
	// A tombstone goes after the versions beneath it, which would otherwise
	// come back to life.
	dropTombstone := func() error {
		if len(tombstone) == 0 {
			return nil
		}
		defer func() { tombstone = tombstone[:0] }()
		return batch.DeleteSized(tombstone, 0, nil)
	}
	v.it.ResetStats()
	err = v.each(ctx, first, endOfRows, func() (err error) {
		key, value := v.it.Key(), v.it.LazyValue()
		prefix, version, deadline := splitRowKey(key)
		if !bytes.Equal(prefix, current) {
			if seenBytes >= pieceBytes {
				p.next = bytes.Clone(prefix)
				return errPieceFull
			}
			current, settled, err = append(current[:0], prefix...), false, dropTombstone()
		}
		row := amount{1, int64(len(key) + value.Len())}
		seenBytes += row.bytes
		switch {
		case version > horizon:
			p.young = p.young.plus(row)
		case settled:
			err = batch.DeleteSized(key, uint32(value.Len()), nil)
			if err == nil && deadline != 0 {
				err = batch.Delete(deadlineKey(key), nil)
			}
		case value.Len() == 0:
			settled, tombstone = true, append(tombstone, key...)
		default:
			settled, p.kept = true, p.kept.plus(row)
		}
		if err == nil && batch.Len() >= sweepBatchBytes {
			err = v.apply(batch)
		}
		return err
	})
	if err != nil && !errors.Is(err, errPieceFull) {
		return p, err
	}
	// The iterator counts what it stepped over as well, so this needs no memory of earlier sweeps.
	passed := v.it.Stats().InternalStats
	p.deadBytes = int64(passed.KeyBytes+passed.ValueBytes+passed.SeparatedPointValue.ValueBytes) - p.kept.bytes - p.young.bytes
	return p, errors.Join(dropTombstone(), v.apply(batch))
}

// apply commits deletions that were decided on this view.
func (v *View) apply(batch *pebble.Batch) error {
	v.db.replacing.RLock()
	defer v.db.replacing.RUnlock()
	if v.generation != v.db.generation {
		return errReplaced
	}
	defer batch.Reset()
	if !batch.Empty() {
		v.db.unflushed.add(batch)
	}
	return batch.Commit(pebble.NoSync)
}
