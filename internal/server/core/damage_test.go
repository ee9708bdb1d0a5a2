package core_test

import (
	"context"
	"errors"
	"fmt"
	"math/rand/v2"
	"path/filepath"
	"sync"
	"testing"

	"github.com/ramdur/ramdur/client"
	"github.com/ramdur/ramdur/internal/rig/local"
	"github.com/ramdur/ramdur/internal/rig/testcluster"
	"github.com/ramdur/ramdur/internal/server/core"
	"github.com/ramdur/ramdur/internal/sys/disk"
)

func TestDamageUnderARunningCoreStopsItAsCorrupt(t *testing.T) {
	t.Parallel()
	const keys = 100
	// How these end does not matter: the core stops under them.
	uses := map[string]func(ctx context.Context, db *client.DB, joiner core.Config){
		"read": func(ctx context.Context, db *client.DB, _ core.Config) {
			for i := range keys {
				_, _ = db.Get(ctx, fmt.Sprint(i))
			}
		},
		"join": func(ctx context.Context, _ *client.DB, joiner core.Config) {
			if c, err := core.Start(ctx, joiner); err == nil {
				<-ctx.Done()
				_ = c.Kill()
			}
		},
	}
	for harmName, how := range map[string]harm{"changed": flip, "cut short": halve} {
		for useName, use := range uses {
			t.Run(harmName+" blob file/"+useName, func(t *testing.T) {
				c := testcluster.Start(t, local.Config{Cores: 1})
				noise, loader := rand.NewChaCha8([32]byte{}), c.Dial()
				must(t, loader.Update(testcluster.Context(t), func(tx *client.Tx) (err error) {
					for i := range keys {
						value := make([]byte, 2000)
						_, _ = noise.Read(value)
						err = errors.Join(err, tx.Put(fmt.Sprint(i), value))
					}
					return err
				}))
				must(t, errors.Join(loader.Close(), c.Stop("core1"), c.Start(testcluster.Context(t), "core1")))
				db := c.Dial()
				blobs, err := filepath.Glob(filepath.Join(c.DataDir("core1"), "data", "*.blob"))
				if must(t, err); len(blobs) == 0 {
					t.Fatal("there is no blob file")
				}
				for _, path := range blobs {
					must(t, how(path))
				}

				ctx, cancel := context.WithCancel(t.Context())
				var using sync.WaitGroup
				defer using.Wait()
				defer cancel()
				joiner := core.Config{DataDir: t.TempDir(), Listen: "127.0.0.1:0", Join: c.Addrs()}
				using.Go(func() { use(ctx, db, joiner) })
				await(t, "the core to stop", c.Server("core1").Failed())
				wantError(t, c.Stop("core1"), disk.ErrCorrupt.Error(), ".blob", "durclient member remove")
			})
		}
	}
}
