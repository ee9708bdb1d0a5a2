package disk

import (
	"bytes"
	"errors"
	"fmt"
	"log/slog"
	"math/rand/v2"
	"slices"
	"strings"
	"testing"

	"github.com/cockroachdb/pebble/v2"
	"github.com/cockroachdb/pebble/v2/vfs"
	"github.com/cockroachdb/pebble/v2/wal"
)

var quiet = slog.New(slog.DiscardHandler)

func recordValue(i int) []byte {
	return fmt.Appendf(nil, "<record %04d>%s", i, strings.Repeat(".", 300))
}

// syncedStore returns a disk with an open store, in which each record has had its own fsync.
func syncedStore(t testing.TB, records int) (*vfs.MemFS, *pebble.DB) {
	fs := vfs.NewCrashableMem()
	db, err := NewGuard(fs).OpenPebble("/store", Create, &pebble.Options{}, quiet)
	must(t, err)
	must(t, db.Close()) // as a core does; only the next WAL has the store's format
	db, err = NewGuard(fs).OpenPebble("/store", Use, &pebble.Options{}, quiet)
	must(t, err)
	t.Cleanup(func() { must(t, db.Close()) })
	for i := range records {
		must(t, db.Set(fmt.Append(nil, i), recordValue(i), pebble.Sync))
	}
	return fs, db
}

func inspect(fs vfs.FS) error {
	db, err := NewGuard(fs).OpenPebble("/store", Inspect, &pebble.Options{}, quiet)
	if err != nil {
		return err
	}
	return db.Close()
}

func walPath(t testing.TB, fs vfs.FS) string {
	names, err := fs.List("/store")
	must(t, err)
	return "/store/" + slices.Max(slices.DeleteFunc(names, func(name string) bool { return !strings.HasSuffix(name, ".log") }))
}

func replaceWAL(t *testing.T, fs vfs.FS, content []byte) vfs.FS {
	f, err := fs.Create(walPath(t, fs), anyCategory)
	must(t, err)
	must(t, errors.Join(errorOf(f.Write(content)), f.Close()))
	return fs
}

func flipBit(t *testing.T, fs vfs.FS, at int) vfs.FS {
	content := readFile(t, fs, walPath(t, fs))
	content[at] ^= 1
	return replaceWAL(t, fs, content)
}

// Only the last is left out, since damage to it looks like a write that was cut off.
func TestDamageToAnySyncedRecordIsRefused(t *testing.T) {
	const records = 250 // more than two blocks of the WAL
	fs, _ := syncedStore(t, records)
	for i := range records - 1 {
		crashed := fs.CrashClone(vfs.CrashCloneCfg{})
		at := bytes.Index(readFile(t, crashed, walPath(t, crashed)), recordValue(i)[:13])
		if at < 0 { // it straddles two blocks
			continue
		}
		if err := inspect(flipBit(t, crashed, at)); !errors.Is(err, ErrCorrupt) {
			t.Fatalf("record %d of %d is damaged, and the error is %v", i, records, err)
		}
	}
}

func TestMissingWALIsRefused(t *testing.T) {
	fs, _ := syncedStore(t, 3)
	crashed := fs.CrashClone(vfs.CrashCloneCfg{})
	logs, err := wal.Scan(wal.Dir{FS: crashed, Dirname: "/store"})
	must(t, err)
	for range logs {
		must(t, crashed.Remove(walPath(t, crashed)))
	}
	wantError(t, inspect(crashed), ErrCorrupt.Error(), "write-ahead log")
}

func TestDamageToAHeaderIsRefused(t *testing.T) {
	fs, _ := syncedStore(t, 3)
	for at := range chunkHeaderBytes {
		crashed := fs.CrashClone(vfs.CrashCloneCfg{})
		if err := inspect(flipBit(t, crashed, at)); !errors.Is(err, ErrCorrupt) {
			t.Errorf("byte %d is damaged, and the error is %v", at, err)
		}
	}
}

// A crash leaves any of the sectors of the last write, whatever its value holds.
func TestTornTailIsAccepted(t *testing.T) {
	for seed := range uint64(100) {
		rng := rand.New(rand.NewPCG(seed, 0))
		fs, db := syncedStore(t, rng.IntN(150))
		path := walPath(t, fs)
		synced := readFile(t, fs, path)
		value, cutOnly := make([]byte, rng.IntN(100_000)), seed%2 == 0
		if cutOnly {
			value = synced // which has chunks that look like this log's own
		}
		must(t, db.Set([]byte("last"), value, pebble.Sync))

		torn := readFile(t, fs, path)
		torn = torn[:len(synced)+rng.IntN(len(torn)-len(synced))]
		for at := 0; at < len(torn) && !cutOnly; at += 512 {
			if end := min(at+512, len(torn)); end > len(synced) && rng.IntN(4) == 0 {
				clear(torn[max(at, len(synced)):end])
			}
		}
		if err := inspect(replaceWAL(t, fs.CrashClone(vfs.CrashCloneCfg{}), torn)); err != nil {
			t.Fatalf("seed %d: %v", seed, err)
		}
	}
}

func FuzzWAL(f *testing.F) {
	fs, _ := syncedStore(f, 3)
	f.Add(readFile(f, fs, walPath(f, fs)), uint32(4))
	f.Fuzz(func(t *testing.T, content []byte, number uint32) {
		at, err := findDamage(bytes.NewReader(content), walChunks(number))
		if err != nil || at >= int64(len(content)) {
			t.Fatalf("damage at byte %d of %d, error %v", at, len(content), err)
		}
	})
}
