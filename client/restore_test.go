package client_test

import (
	"bytes"
	"errors"
	"os"
	"testing"

	"github.com/ramdur/ramdur/client"
	"github.com/ramdur/ramdur/internal/admin"
	"github.com/ramdur/ramdur/internal/data/cluster"
	"github.com/ramdur/ramdur/internal/rig/local"
	"github.com/ramdur/ramdur/internal/rig/testcluster"
	"github.com/ramdur/ramdur/internal/server/core"
)

// backUp takes a backup of a cluster with one core. restore replaces that core with
// one built from the backup, at the same address.
func backUp(t *testing.T, c *testcluster.Cluster) (restore func()) {
	var file bytes.Buffer
	must(t, fails(c.Admin().Backup(within(t), &file, admin.BackupOptions{Patience: testcluster.Patience})))
	return func() {
		must(t, c.Kill("core1"))
		must(t, os.RemoveAll(c.DataDir("core1")))
		must(t, fails(core.Restore(&file, c.DataDir("core1"), nil)))
		must(t, c.Start(within(t), "core1"))
	}
}

func TestRestoreUnderRunningVnodesAndClients(t *testing.T) {
	t.Parallel()
	c, ctx := testcluster.Start(t, local.Config{Cores: 1, Vnodes: 1}), within(t)
	must(t, fails(c.Add(ctx, cluster.RoleCache)))
	db := c.Dial()
	put(t, db, "k", "saved")
	restore := backUp(t, c)
	put(t, db, "k", "lost")
	version, token := put(t, db, "added", "lost"), db.Token()

	dbs := []*client.DB{db, c.Dial("vnode1"), c.Dial("cache1"), c.Dial("core1"), dial(t, c.Addrs(), roomy)}
	var readers, writers []*client.Tx
	for _, db := range dbs {
		reader, writer := begin(t, db, client.Strict()), begin(t, db)
		wantIn(t, reader, "k", "lost")
		wantIn(t, reader, "added", "lost")
		must(t, writer.Put("from the past", nil))
		readers, writers = append(readers, reader), append(writers, writer)
	}
	changes := db.WatchFrom(ctx, client.Range{}, version)
	watching := start(func() error { return fails(firstChange(changes)) })

	restore()
	must(t, c.Settle(ctx))
	// The new cluster uses the same versions for other writes.
	for fresh := c.Dial("core1"); put(t, fresh, "other", "") <= version; {
	}
	wantError(t, await(t, watching), client.ErrClusterChanged)
	for i, db := range dbs {
		wantError(t, fails(readers[i].Get("k")), client.ErrClusterChanged)
		wantError(t, writers[i].Commit(), client.ErrClusterChanged)
		wantError(t, fails(db.Get(ctx, "k", client.After(token))), client.ErrClusterChanged)
		wantIn(t, begin(t, db), "k", "saved")
		wantIn(t, begin(t, db), "added", missing)
		wantStored(t, db, "from the past", missing)
		must(t, errors.Join(db.Put(ctx, "new", nil), fails(db.Get(ctx, "new", client.After(db.Token())))))
	}
	c.Verify()
}
