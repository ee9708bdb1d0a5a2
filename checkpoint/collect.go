package checkpoint

import (
	"bytes"
	"context"
	"errors"
	"time"

	"github.com/cockroachdb/pebble/v2"

	"github.com/ramdur/ramdur/internal/data/kv"
	"github.com/ramdur/ramdur/internal/data/units"
)

// Old versions are collected by sweeping the whole store, which costs a write
// nothing and needs no list that could be lost. A sweep is due when as much has
// been written as half of what the last one kept, so its cost per write is
// constant; or, for a quiet store, when it would take no more than one part in
// sweepRest of the time.
const sweepRest = 100

const sweepBatchBytes = 256 * units.KiB

var errReplaced = errors.New("the database was replaced")

type sweeps struct {
	horizon   kv.Version
	keptBytes int64
	restUntil time.Time
}

// Collect removes the versions and tombstones that no readable snapshot can
// see, if that is due. It is for one goroutine at a time.
func (db *DB) Collect(ctx context.Context) error {
	s := &db.sweeps
	if db.Position().Horizon == s.horizon || db.written.Load() < s.keptBytes/2 && time.Now().Before(s.restUntil) {
		return nil
	}
	began := time.Now()
	db.written.Store(0)
	view, err := db.View()
	if err != nil {
		return err
	}
	// Readers take the horizon from the published position, which may be a
	// moment behind the view's.
	horizon := min(view.State.Position.Horizon, db.Position().Horizon)
	kept, err := view.sweep(ctx, horizon)
	if err == nil {
		*s = sweeps{horizon: horizon, keptBytes: kept, restUntil: time.Now().Add(sweepRest * time.Since(began))}
	} else if errors.Is(err, errReplaced) {
		err = nil
	}
	return errors.Join(err, view.Close())
}

// sweep keeps, of each key's versions up to horizon, only the newest, and not
// even that if it is a tombstone.
func (v *View) sweep(ctx context.Context, horizon kv.Version) (keptBytes int64, err error) {
	batch := v.db.pebble.NewBatch()
	defer func() { err = errors.Join(err, batch.Close()) }()
	var settled, tombstone []byte
	// A tombstone goes after the versions beneath it, which would otherwise
	// come back to life.
	dropTombstone := func() error {
		if len(tombstone) == 0 {
			return nil
		}
		defer func() { tombstone = tombstone[:0] }()
		return batch.DeleteSized(tombstone, 0, nil)
	}
	err = v.each(ctx, firstRow, endOfRows, func() (err error) {
		key, value := v.it.Key(), v.it.LazyValue()
		prefix, version, deadline := splitRowKey(key)
		switch {
		case version > horizon:
		case bytes.Equal(prefix, settled):
			err = batch.DeleteSized(key, uint32(value.Len()), nil)
			if err == nil && deadline != 0 {
				err = batch.Delete(deadlineKey(key), nil)
			}
		default:
			err = dropTombstone()
			settled = append(settled[:0], prefix...)
			if value.Len() == 0 {
				tombstone = append(tombstone, key...)
			}
			keptBytes += int64(len(key) + value.Len())
		}
		if err == nil && batch.Len() >= sweepBatchBytes {
			err = v.apply(batch)
		}
		return err
	})
	if err == nil {
		err = errors.Join(dropTombstone(), v.apply(batch))
	}
	return keptBytes, err
}

// apply commits deletions that were decided on this view.
func (v *View) apply(batch *pebble.Batch) error {
	v.db.replacing.RLock()
	defer v.db.replacing.RUnlock()
	if v.generation != v.db.generation {
		return errReplaced
	}
	defer batch.Reset()
	return batch.Commit(pebble.NoSync)
}
