package core_test

import (
	"errors"
	"fmt"
	"math/rand/v2"
	"strings"
	"sync"
	"testing"
	"time"

	"github.com/cockroachdb/pebble/v2/vfs"
	"github.com/cockroachdb/pebble/v2/vfs/errorfs"

	"github.com/ramdur/ramdur/client"
	"github.com/ramdur/ramdur/internal/data/kv"
	"github.com/ramdur/ramdur/internal/data/units"
	"github.com/ramdur/ramdur/internal/net/transport"
	"github.com/ramdur/ramdur/internal/net/wire"
	"github.com/ramdur/ramdur/internal/rig/testcluster"
	"github.com/ramdur/ramdur/internal/server/core"
)

func TestLogStaysShortWhileACoreIsDown(t *testing.T) {
	t.Parallel()
	r := startRig(t, 3, 1)
	l := startLedger(t, r.Dial())
	name := r.follower()
	must(t, r.Kill(name))
	l.advance(40) // several times what is retained
	l.stop()
	r.awaitTruncation()
	r.start(name)
	l.audit(r.Dial(name))
	r.awaitTruncation()
	r.Verify()
}

func TestOldVersionsAndTombstonesAreCollected(t *testing.T) {
	t.Parallel()
	r := startRig(t, 1, 0, func(cfg *core.Config) { cfg.Settings.History = time.Second })
	db, ctx := r.Dial(), testcluster.Context(t)
	const keys, kept, valueBytes = 200, 10, units.KiB
	// Long keys, so that tombstones alone would be too much.
	key := func(i int) string { return fmt.Sprint(strings.Repeat("k", 200), i) }
	for round := range 6 {
		must(t, db.Update(ctx, func(tx *client.Tx) (err error) {
			for i := range keys {
				if round == 5 && i >= kept {
					err = errors.Join(err, tx.Delete(key(i)))
				} else {
					err = errors.Join(err, tx.Put(key(i), append(make([]byte, valueBytes), byte(round))))
				}
			}
			return err
		}))
	}
	collected := func() error {
		stored, err := r.Server("core1").(*core.Core).StoredBytes()
		if live := kept * (len(key(0)) + valueBytes); err == nil && stored > live*11/10 {
			err = fmt.Errorf("%d bytes are stored for %d live ones", stored, live)
		}
		return err
	}
	testcluster.Eventually(t, collected)

	// The log brings some of it back, and nothing that was deleted.
	r.crash("core1")
	r.start("core1")
	for i := range keys {
		value, err := db.Get(ctx, key(i), client.Strict())
		if i < kept && (err != nil || value[valueBytes] != 5) || i >= kept && !errors.Is(err, client.ErrNotFound) {
			t.Fatalf("key %d has %d bytes, error %v", i, len(value), err)
		}
	}
	testcluster.Eventually(t, collected)
}

// commit sends a transaction to one node until that has a verdict.
func (r *rig) commit(name string, txn *kv.Txn) (verdict kv.Verdict) {
	r.t.Helper()
	testcluster.Eventually(r.t, func() error {
		_, err := transport.Ask(testcluster.Context(r.t), r.Addr(name), wire.Hello{}, wire.OpCommit, txn, &verdict)
		return err
	})
	return verdict
}

func TestStateTransferCarriesTheCertificationWindow(t *testing.T) {
	t.Parallel()
	r := startRig(t, 3, 0)
	name := r.follower()
	must(t, r.Kill(name))
	write := []kv.Write{{Key: []byte("a"), Value: []byte("1")}}
	first := &kv.Txn{ID: kv.TxnID{1}, Writes: write}
	original := r.commit(r.leader(), first)
	if !original.TookEffect() {
		t.Fatalf("verdict is %+v", original)
	}
	r.leaveBehind()

	before := r.logged(name, "state transfer installed")
	r.start(name)
	r.Verify()
	if r.logged(name, "state transfer installed") == before {
		t.Fatalf("%s caught up without a state transfer", name)
	}
	for _, when := range []string{"after the transfer", "after a power cut"} {
		if again := r.commit(name, first); again.Outcome != kv.Duplicate || again.Version != original.Version {
			t.Errorf("%s: the commit of version %d, sent again, got %+v", when, original.Version, again)
		}
		stale := &kv.Txn{ID: kv.TxnID{2}, Snapshot: original.Version - 1, Reads: []uint64{kv.Hash(write[0].Key)}, Writes: write}
		if verdict := r.commit(name, stale); verdict.Outcome != kv.Conflict {
			t.Errorf("%s: a stale read got %+v", when, verdict)
		}
		r.crash(name)
		r.start(name)
	}
	r.Verify()
}

func TestStateTransferOutlivesItsSender(t *testing.T) {
	t.Parallel()
	// These keep no copy of what is synced, which would be slow with this much.
	disks := map[string]*simDisk{"core1": {mem: vfs.NewMem()}, "core2": {mem: vfs.NewMem()}, "core3": {mem: vfs.NewMem()}}
	r := startRig(t, 3, 0, func(cfg *core.Config) { cfg.FS = disks[cfg.Name].mount() })
	name := r.follower()
	must(t, r.Kill(name))
	db, value := r.Dial(), make([]byte, 256*units.KiB)
	for i := range 64 { // more than the sockets hold
		_, _ = rand.NewChaCha8([32]byte{byte(i)}).Read(value) // cannot fail
		must(t, db.Put(testcluster.Context(t), fmt.Sprint("large/", i), value))
	}
	r.leaveBehind()
	l := startLedger(t, db)

	held := make(chan struct{})
	release := sync.OnceFunc(func() { close(held) })
	defer release()
	trap := disks[name].setTrap(touching("/incoming", errorfs.OpFileWrite), 0, func() error {
		<-held
		return nil
	})
	r.start(name)
	await(t, "the transfer", trap.sprung)
	must(t, r.Kill(r.leader()))
	release()

	// No commit is possible without the core that was behind.
	l.finish(r.Cluster)
	if r.logged(name, "state transfer broke off") == 0 {
		t.Fatal("the transfer was not interrupted")
	}
}
