package disk

import (
	"math/rand/v2"
	"sync"
	"testing"

	"github.com/cockroachdb/pebble/v2"
	"github.com/cockroachdb/pebble/v2/vfs"
	"github.com/cockroachdb/pebble/v2/vfs/errorfs"
)

// Until a directory is synced, any of its new entries may be lost and any kept.
func TestStoreSurvivesAPowerCutAtEachStepOfOpening(t *testing.T) {
	running, _ := syncedStore(t, 3)
	fs := running.CrashClone(vfs.CrashCloneCfg{})
	var mu sync.Mutex
	var cuts []vfs.FS
	cfg := vfs.CrashCloneCfg{UnsyncedDataPercent: 50, RNG: rand.New(rand.NewPCG(1, 0))}
	watched := errorfs.Wrap(fs, errorfs.InjectorFunc(func(op errorfs.Op) error {
		mu.Lock()
		defer mu.Unlock()
		for i := 0; i < 8 && op.Kind == errorfs.OpFileSync; i++ {
			cuts = append(cuts, fs.CrashClone(cfg))
		}
		return nil
	}))
	db, err := NewGuard(watched).OpenPebble("/store", Use, &pebble.Options{}, quiet)
	must(t, err)
	must(t, db.Close())
	if len(cuts) == 0 {
		t.Fatal("opening synced nothing")
	}
	for _, cut := range cuts {
		must(t, inspect(cut))
	}
}
