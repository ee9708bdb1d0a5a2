package disk

import (
	"errors"
	"fmt"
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

// storeFormat is named, because opening upgrades for good, and checkWAL reads this format.
const storeFormat = pebble.FormatValueSeparation

// OpenPebble opens the store at path with opts and the options that keep it safe.
// If the store has a write-ahead log, each batch must be synced before the next
// is committed; see checkWAL and Committer.
func (g *Guard) OpenPebble(path string, access Access, opts *pebble.Options, log *slog.Logger) (*pebble.DB, error) {
	opts.FS = storeFS{g, access}
	if err := checkFormat(opts.FS, path); err != nil {
		return nil, err
	}
	opts.Logger = pebbleLogger{guard: g, log: log, path: path}
	opts.FormatMajorVersion = storeFormat
	opts.ReadOnly = access == Inspect
	opts.ErrorIfExists = access == Create
	opts.ErrorIfNotExists = access != Create
	if opts.EventListener == nil {
		opts.EventListener = &pebble.EventListener{}
	}
	opts.EventListener.BackgroundError = func(err error) {
		if !errors.Is(g.HaltIfCorrupt(path, err), pebble.ErrCancelledCompaction) {
			log.Warn("storage error", "path", path, "error", err)
		}
	}
	opts.EventListener.WriteStallBegin = func(pebble.WriteStallBeginInfo) { g.Pace.stalls.Add(1) }
	opts.EventListener.WriteStallEnd = func() { g.Pace.stalls.Add(-1) }
	opts.EventListener.DataCorruption = func(info pebble.DataCorruptionInfo) { g.Halt(Corruptf("%s: %v", info.Path, info.Details)) }

	db, err := pebble.Open(path, opts)
	if err == nil && access == Inspect {
		if err = verify(opts.FS, db, path, !opts.DisableWAL); err != nil {
			err = errors.Join(err, db.Close())
		}
	}
	if err != nil && (access == Inspect || pebble.IsCorruptionError(err)) {
		return nil, Corruptf("%s: %v", path, err)
	}
	return db, err
}

// HaltIfCorrupt returns an error from the store at path, unless it is Pebble's
// report of damage. Pebble raises no event for some of those.
func (g *Guard) HaltIfCorrupt(path string, err error) error {
	if pebble.IsCorruptionError(err) {
		g.Halt(Corruptf("%s: %v", path, err))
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
