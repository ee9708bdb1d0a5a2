package disk

import (
	"errors"
	"fmt"
	"io"
	"log/slog"

	"github.com/cockroachdb/pebble/v2"
)

// Access says what opening a store may do to the disk.
type Access uint8

const (
	// Inspect changes nothing, and reads every block to verify its checksum.
	Inspect Access = iota
	// Use opens an existing store for writing.
	Use
	// Create makes a new store.
	Create
)

// ErrCorrupt is matched by errors that report damaged or missing files.
var ErrCorrupt = errors.New("corrupt data")

// Corruptf returns an error that says what is damaged and what to do about it.
func Corruptf(format string, args ...any) error {
	return fmt.Errorf("%w: %s; replace this core (remove it with `durclient member remove`, "+
		"then start it with an empty directory and --join), or restore a backup", ErrCorrupt, fmt.Sprintf(format, args...))
}

// OpenPebble opens the store at path with opts and the options that keep it safe.
// If the store has a write-ahead log, each batch must be synced before the next
// is committed; see checkWAL.
func (g *Guard) OpenPebble(path string, access Access, opts *pebble.Options, log *slog.Logger) (*pebble.DB, error) {
	if opts.FS = g; access == Inspect {
		opts.FS = lockless{g}
	}
	opts.Logger = pebbleLogger{guard: g, log: log, path: path}
	// Named, because opening upgrades for good, and checkWAL reads this format.
	opts.FormatMajorVersion = pebble.FormatValueSeparation
	opts.ReadOnly = access == Inspect
	opts.ErrorIfExists = access == Create
	opts.ErrorIfNotExists = access != Create
	if opts.EventListener == nil {
		opts.EventListener = &pebble.EventListener{}
	}
	opts.EventListener.BackgroundError = func(err error) {
		if !errors.Is(err, pebble.ErrCancelledCompaction) {
			log.Warn("storage error", "path", path, "error", err)
		}
	}
	opts.EventListener.DataCorruption = func(info pebble.DataCorruptionInfo) { g.Halt(Corruptf("%s: %v", info.Path, info.Details)) }
	db, err := pebble.Open(path, opts)
	if err == nil && access == Inspect {
		if err = readAll(db); err == nil && !opts.DisableWAL {
			err = checkWAL(g, path)
		}
		if err != nil {
			err = errors.Join(err, db.Close())
		}
	}
	if err != nil && access == Inspect {
		return nil, Corruptf("%s: %v", path, err)
	}
	return db, err
}

// lockless keeps Pebble from creating a lock file in a store that is only being
// inspected. The directory's lock covers the stores.
type lockless struct{ *Guard }

func (lockless) Lock(string) (io.Closer, error) { return io.NopCloser(nil), nil }

func readAll(db *pebble.DB) (err error) {
	it, err := db.NewIter(nil)
	if err != nil {
		return err
	}
	defer func() {
		// Pebble panics while reporting a blob file that it cannot open.
		if cause := recover(); cause != nil {
			err = fmt.Errorf("a blob file is missing, cut short or damaged (%v)", cause)
		}
		err = errors.Join(err, it.Close())
	}()
	for ok := it.First(); ok && err == nil; ok = it.Next() {
		_, err = it.ValueAndErr()
	}
	return err
}

type pebbleLogger struct {
	guard *Guard
	log   *slog.Logger
	path  string
}

func (l pebbleLogger) Infof(format string, args ...any) {
	l.log.Debug("pebble", "path", l.path, "detail", fmt.Sprintf(format, args...))
}

func (l pebbleLogger) Errorf(format string, args ...any) {
	l.log.Warn("pebble", "path", l.path, "detail", fmt.Sprintf(format, args...))
}

// Fatalf must not return: Pebble would then report a failed commit as a success.
func (l pebbleLogger) Fatalf(format string, args ...any) {
	l.guard.Halt(fmt.Errorf("storage in %s failed: %s", l.path, fmt.Sprintf(format, args...)))
}
