package vnode_test

import (
	"fmt"
	"testing"

	"github.com/ramdur/ramdur/internal/data/cluster"
	"github.com/ramdur/ramdur/internal/rig/testcluster"
)

func TestACacheThatKeepsMissingIsFilled(t *testing.T) {
	const batches, batchKeys = 20, 1000
	b := startBed(t, 1)
	cache := b.add(cluster.RoleCache)
	b.awaitOwnerReads(cache)
	var fills [][]string
	for range batches {
		fills = append(fills, b.fill(batchKeys))
	}
	b.read(cache, fills[0]...)
	testcluster.Eventually(t, func() error {
		b.put("=second", fills[1]...)
		if held := int(cache.Status().CachedKeys); held != len(b.data) {
			return fmt.Errorf("the cache holds %d of %d keys", held, len(b.data))
		}
		return nil
	})
	b.expectSources(cache, fills[batches-1], sources{memory: batchKeys})
	b.Verify()
}
