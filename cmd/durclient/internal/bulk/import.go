package bulk

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"io"
	"time"

	"github.com/ramdur/ramdur/client"
	"github.com/ramdur/ramdur/internal/data/kv"
	"github.com/ramdur/ramdur/internal/data/units"
)

const (
	// A batch is sent once it reaches either of these.
	batchRows  = 2000
	batchBytes = 256 * units.KiB
	// No batch is begun while those in flight reach either of these.
	flightBatches = 8
	flightBytes   = 4 * units.MiB
	// drainTimeout is how long an interrupted import waits to learn what became
	// of the batches that it has sent.
	drainTimeout = 3 * time.Second
)

// Result is how far an import got.
type Result struct {
	// Rows is how many rows from the top of the file have been committed, and
	// Line is where the last of them starts.
	Rows int64
	Line int
	// Expired is how many of those rows were past their expires_at, and so
	// deleted their keys.
	Expired int64
	// Unsure is how many of the later rows have been committed or may yet be.
	Unsure int64
	// Version is a version at which all of Rows have been committed.
	Version uint64
}

var errChanged = errors.New("the file changed during the import")

// Import writes the rows in many transactions. Of two rows with one key, the later
// wins. The Result is valid after an error too; and since no row depends on what
// is stored, a second Import finishes the job. progress may be nil.
func (f *File) Import(ctx context.Context, db *client.DB, progress func(Result)) (Result, error) {
	commits, abandon := context.WithCancel(context.WithoutCancel(ctx))
	defer abandon()
	defer context.AfterFunc(ctx, func() { time.AfterFunc(drainTimeout, abandon) })()

	im := &importer{ctx: ctx, commits: commits, db: db, progress: progress, inFlight: map[uint64]bool{}}
	err := im.run(f)
	if err != nil {
		defer time.AfterFunc(drainTimeout, abandon).Stop()
	}
	for len(im.flight) > 0 {
		im.land()
	}
	if err = cmp.Or(err, im.failure); err != nil && ctx.Err() != nil {
		err = ctx.Err()
	}
	return im.Result, err
}

// batch is consecutive rows, written in one transaction.
type batch struct {
	tx       *client.Tx
	hashes   []uint64 // of each row's key
	bytes    int
	expired  int64
	lastLine int
	done     chan error
}

// importer keeps several batches in flight. The cluster may commit those in any
// order, so no two of them have a key in common.
type importer struct {
	ctx, commits context.Context
	db           *client.DB
	progress     func(Result)

	flight      []*batch // oldest first
	flightBytes int
	inFlight    map[uint64]bool // the hashes of their keys
	failure     error           // of the first batch that failed
	Result
}

func (im *importer) run(f *File) error {
	r, hash, err := f.open()
	for err == nil {
		var b *batch
		if b, err = im.fill(r); err == nil || errors.Is(err, io.EOF) {
			err = cmp.Or(im.send(b), err)
		}
	}
	if _, fault := errors.AsType[*lineError](err); fault || errors.Is(err, errEmpty) {
		return fmt.Errorf("%w: %w", errChanged, err)
	}
	switch {
	case im.failure != nil || !errors.Is(err, io.EOF):
		return err
	case hash.Sum64() != f.checksum:
		return errChanged
	}
	return nil
}

// fill reads the next batch. With io.EOF, it is the last.
func (im *importer) fill(r *reader) (*batch, error) {
	tx, err := im.db.Begin(im.commits)
	if err != nil {
		return nil, err
	}
	b := &batch{tx: tx, done: make(chan error, 1)}
	for len(b.hashes) < batchRows && b.bytes < batchBytes {
		next, err := r.read()
		if err == nil {
			err = b.add(&next)
		}
		if err != nil {
			return b, err
		}
	}
	return b, nil
}

func (b *batch) add(r *row) error {
	b.hashes, b.bytes, b.lastLine = append(b.hashes, kv.Hash(r.key)), b.bytes+len(r.key)+len(r.value), r.line
	switch key := string(r.key); {
	case r.ttl > 0:
		return b.tx.Put(key, r.value, client.TTL(r.ttl))
	case r.deadline.IsZero():
		return b.tx.Put(key, r.value)
	case time.Now().Before(r.deadline):
		return b.tx.Put(key, r.value, client.Deadline(r.deadline))
	default:
		// Writing the row would bring it back to life for a moment, and
		// skipping it would let an earlier row win.
		b.expired++
		return b.tx.Delete(key)
	}
}

// send starts to commit b, and returns when there is room for another batch.
func (im *importer) send(b *batch) error {
	if len(b.hashes) == 0 {
		return nil
	}
	for _, hash := range b.hashes {
		for im.failure == nil && im.inFlight[hash] {
			im.land()
		}
	}
	if err := cmp.Or(im.failure, im.ctx.Err()); err != nil {
		return err
	}
	for _, hash := range b.hashes {
		im.inFlight[hash] = true
	}
	im.flight, im.flightBytes = append(im.flight, b), im.flightBytes+b.bytes
	go func() { b.done <- b.tx.Commit() }()
	for im.failure == nil && (len(im.flight) >= flightBatches || im.flightBytes >= flightBytes) {
		im.land()
	}
	return im.failure
}

// land waits for the oldest batch in flight.
func (im *importer) land() {
	b := im.flight[0]
	err := <-b.done
	im.flight, im.flightBytes = im.flight[1:], im.flightBytes-b.bytes
	for _, hash := range b.hashes {
		delete(im.inFlight, hash)
	}
	rows := int64(len(b.hashes))
	if im.failure = cmp.Or(im.failure, err); im.failure != nil {
		if err == nil || errors.Is(err, client.ErrOutcomeUnknown) {
			im.Unsure += rows
		}
		return
	}
	im.Rows, im.Expired, im.Line = im.Rows+rows, im.Expired+b.expired, b.lastLine
	if im.Version = max(im.Version, b.tx.Version()); im.progress != nil {
		im.progress(im.Result)
	}
}
