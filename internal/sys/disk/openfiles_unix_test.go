//go:build unix

package disk

import (
	"errors"
	"fmt"
	"syscall"
	"testing"
	"time"

	"github.com/cockroachdb/pebble/v2/vfs"
)

func TestAStoreKeepsToItsShareOfTheFileLimit(t *testing.T) {
	const limit = 256
	var before syscall.Rlimit
	must(t, syscall.Getrlimit(syscall.RLIMIT_NOFILE, &before))
	must(t, syscall.Setrlimit(syscall.RLIMIT_NOFILE, &syscall.Rlimit{Cur: limit, Max: before.Max}))
	db := blobStore(t, vfs.NewMem())
	must(t, syscall.Setrlimit(syscall.RLIMIT_NOFILE, &before))
	for i := range limit / 8 {
		must(t, errors.Join(db.Set(fmt.Append(nil, i), recordValue(i), nil), db.Flush()))
	}
	must(t, readAll(db))
	// Files that leave the cache are closed in the background.
	for deadline := time.Now().Add(10 * time.Second); ; time.Sleep(time.Millisecond) {
		cache := db.Metrics().FileCache
		if cache.TableCount+cache.BlobFileCount <= limit/8 {
			break
		}
		if time.Now().After(deadline) {
			t.Fatalf("%d tables and %d blob files are open, with a limit of %d", cache.TableCount, cache.BlobFileCount, limit)
		}
	}
	must(t, db.Close())
}
