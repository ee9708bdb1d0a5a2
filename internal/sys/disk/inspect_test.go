package disk

import (
	"errors"
	"strings"
	"testing"

	"github.com/cockroachdb/pebble/v2"
	"github.com/cockroachdb/pebble/v2/vfs"
)

// blobStore returns a new store that keeps every value in a blob file, and never compacts.
func blobStore(t *testing.T, fs vfs.FS) *pebble.DB {
	opts := &pebble.Options{DisableAutomaticCompactions: true, L0StopWritesThreshold: 1000}
	opts.Experimental.ValueSeparationPolicy = func() pebble.ValueSeparationPolicy {
		return pebble.ValueSeparationPolicy{Enabled: true, MinimumSize: 1, MaxBlobReferenceDepth: 10, TargetGarbageRatio: 1}
	}
	db, err := NewGuard(fs).OpenPebble("/store", Create, opts, quiet)
	must(t, err)
	return db
}

func TestMissingBlobFileIsRefusedThoughNoLiveValueIsInIt(t *testing.T) {
	fs := vfs.NewMem()
	db := blobStore(t, fs)
	must(t, errors.Join(db.Set([]byte("k"), recordValue(0), nil), db.Flush(), db.Delete([]byte("k"), nil), db.Flush(), db.Close()))
	names, err := fs.List("/store")
	must(t, err)
	for _, name := range names {
		if strings.HasSuffix(name, ".blob") {
			must(t, fs.Remove("/store/"+name))
		}
	}
	g := NewGuard(fs)
	wantError(t, g.Do(func() error { return errorOf(g.OpenPebble("/store", Inspect, &pebble.Options{}, quiet)) }), ErrCorrupt.Error(), ".blob")
}
