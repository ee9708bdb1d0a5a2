// Package checkpoint is a core's full copy of the database, in Pebble: every
// key with its recent versions, the certification window and the cluster's
// state, all as of one log entry.
//
// The store has no write-ahead log of its own. Each batch carries its log index,
// so after a crash it is whole as of some earlier entry and the Raft log supplies
// the rest. A checkpoint is a flush; only behind one may that log be truncated.
//
// The package is a part of the servers. Applications use package client.
package checkpoint

import (
	"errors"
	"fmt"
	"log/slog"
	"sync"
	"sync/atomic"
	"time"

	"github.com/cockroachdb/pebble/v2"

	"github.com/ramdur/ramdur/internal/data/cluster"
	"github.com/ramdur/ramdur/internal/data/codec"
	"github.com/ramdur/ramdur/internal/data/kv"
	"github.com/ramdur/ramdur/internal/data/units"
	"github.com/ramdur/ramdur/internal/sys/disk"
)

// DB is the database. Write, Commit and an Import's Install are for one
// goroutine at a time; everything else is safe at any time.
type DB struct {
	dir    *disk.Dir
	pebble *pebble.DB
	opts   *pebble.Options

	// replacing is held to swap the whole contents, and shared by whatever
	// must not straddle that. generation counts the swaps.
	replacing  sync.RWMutex
	generation int
	position   atomic.Pointer[cluster.Position]

	writtenRows, writtenBytes atomic.Int64 // since the store was opened
	unflushed                 backlog
	gaps                      gaps

	batch *pebble.Batch
	err   error         // of the batch
	puts  *codec.Writer // the prefixes of the batch's rows that are not deletes
	key   []byte
	w     *codec.Writer

	collecting chan struct{} // full during Collect or Compact; guards sweeps and meter
	sweeps     sweeps
	meter      meter
	tidying    atomic.Bool // while blob files are held to tidyBlobGarbage
}

func (db *DB) options() *pebble.Options {
	opts := &pebble.Options{
		DisableWAL:                  true,
		MemTableSize:                32 * units.MiB,
		MemTableStopWritesThreshold: 4,
		CacheSize:                   96 * units.MiB, // the memtables are taken out of it
		L0StopWritesThreshold:       64,
	}
	opts.ApplyCompressionSettings(func() pebble.DBCompressionSettings { return pebble.DBCompressionFastest })
	// A flush then makes a few files, each with its fsync, and not dozens.
	opts.TargetFileSizes[0] = 16 * units.MiB
	// A compaction rewrites up to ten times this before it frees anything.
	for level := 1; level < len(opts.TargetFileSizes); level++ {
		opts.TargetFileSizes[level] = 8 * units.MiB
	}
	// Larger values live in blob files, which compactions seldom copy.
	opts.Experimental.ValueSeparationPolicy = func() pebble.ValueSeparationPolicy {
		policy := pebble.ValueSeparationPolicy{Enabled: true, MinimumSize: 512, MaxBlobReferenceDepth: 100, TargetGarbageRatio: usualBlobGarbage}
		if db.tidying.Load() {
			policy.TargetGarbageRatio = tidyBlobGarbage
		}
		return policy
	}
	// An ingestion by way of the memtable would rely on the WAL to be durable.
	opts.Experimental.DisableIngestAsFlushable = func() bool { return true }
	opts.EnsureDefaults()
	opts.EventListener = db.unflushed.events()
	return opts
}

// Open opens the database in dir. A new one has no state: its index is 0.
func Open(dir *disk.Dir, access disk.Access, log *slog.Logger) (*DB, error) {
	db := &DB{
		dir: dir, gaps: gaps{minSteps: minGapSteps}, puts: codec.NewWriter(nil), w: codec.NewWriter(nil),
		collecting: make(chan struct{}, 1), meter: meter{since: time.Now()},
	}
	db.opts = db.options()
	var err error
	if db.pebble, err = dir.FS.OpenPebble(db.path(), access, db.opts, log); err != nil {
		return nil, err
	}
	if err = db.loadPosition(); err == nil && access == disk.Use {
		err = dir.FS.RemoveAll(dir.Join(disk.IncomingDir))
	}
	if err != nil {
		return nil, errors.Join(err, db.Close())
	}
	return db, nil
}

func (db *DB) loadPosition() error {
	view, err := db.view()
	if err != nil {
		return db.unreadable(err)
	}
	db.position.Store(&view.State.Position)
	return view.Close()
}

// Position returns how far the database has got. It must not be modified.
func (db *DB) Position() *cluster.Position { return db.position.Load() }

// Write adds a committed transaction's writes to the next Commit. Their expiries
// must be resolved.
func (db *DB) Write(version kv.Version, writes []kv.Write) {
	for i := range writes {
		w := &writes[i]
		db.key = appendRowKey(db.key[:0], w.Key, version, w.Deadline)
		db.w.Buf = db.w.Buf[:0]
		if !w.Delete {
			(&storedValue{w.Value}).Encode(db.w)
			prefix, _, _ := splitRowKey(db.key)
			db.puts.Bytes(prefix)
		}
		db.set(db.key, db.w.Buf)
		if w.Deadline != 0 {
			db.set(deadlineKey(db.key), nil)
		}
		db.writtenBytes.Add(int64(len(db.key) + len(db.w.Buf)))
	}
	db.writtenRows.Add(int64(len(writes)))
}

func (db *DB) set(key, value []byte) {
	if db.batch == nil {
		db.batch = db.pebble.NewBatch()
	}
	if err := db.batch.Set(key, value, nil); err != nil {
		db.err = err
	}
}

func (db *DB) setEncoded(key []byte, value codec.Encodable) {
	db.w.Buf = db.w.Buf[:0]
	value.Encode(db.w)
	db.set(key, db.w.Buf)
}

// Commit applies what was written, atomically with the state that goes with it.
func (db *DB) Commit(p *cluster.Progress) error {
	db.setEncoded(positionKey, p.Position)
	if p.Config != nil {
		db.setEncoded(configKey, p.Config)
	}
	for _, chunk := range p.Window {
		db.set(windowKey(chunk.Last), chunk.Records)
	}
	if floor := db.Position().Floor; p.Position.Floor > floor {
		db.err = errors.Join(db.err, db.batch.DeleteRange(windowKey(floor), windowKey(p.Position.Floor+1), nil))
	}
	if err := db.commitBatch(); err != nil {
		return err
	}
	db.position.Store(p.Position)
	db.dir.FS.Pace.Committed()
	return nil
}

func (db *DB) commitBatch() error {
	batch, err := db.batch, db.err
	db.batch, db.err = nil, nil
	if err == nil {
		db.unflushed.add(batch)
		err = batch.Commit(pebble.NoSync)
	}
	db.gaps.put(db.puts.Buf)
	db.puts.Buf = db.puts.Buf[:0]
	return errors.Join(err, batch.Close())
}

// Checkpoint makes everything committed so far durable, and returns its index.
func (db *DB) Checkpoint() (uint64, error) {
	index := db.Position().Index
	return index, db.pebble.Flush()
}

// Close closes the store. What came after the last checkpoint may be lost.
func (db *DB) Close() error { return db.pebble.Close() }

func (db *DB) path() string { return db.dir.Join(disk.DataDir) }

// halt stops the core, and does not return, unless err is nil. It takes the errors
// of iterators and of decoding. The file system stops the core for its own
// failures, so these are about what the files hold.
func (db *DB) halt(err error) {
	if err != nil {
		db.dir.FS.Halt(db.unreadable(err))
	}
}

func (db *DB) unreadable(err error) error {
	if errors.Is(err, cluster.ErrNewerFormat) {
		return fmt.Errorf("cannot read %s: %w", db.path(), err)
	}
	return disk.Corruptf("%s: %v", db.path(), err)
}
