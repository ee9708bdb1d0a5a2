package vnode_test

import (
	"errors"
	"fmt"
	"slices"
	"strings"
	"testing"
	"time"

	"github.com/ramdur/ramdur/internal/data/cluster"
	"github.com/ramdur/ramdur/internal/data/units"
	"github.com/ramdur/ramdur/internal/net/wire"
	"github.com/ramdur/ramdur/internal/rig/local"
	"github.com/ramdur/ramdur/internal/rig/testcluster"
	"github.com/ramdur/ramdur/internal/server/core"
	"github.com/ramdur/ramdur/vnode"
)

// expectOwnKeysInMemory requires an owner to have exactly its keys.
func (b *bed) expectOwnKeysInMemory(owner *vnode.Node) {
	b.t.Helper()
	keys := ownedBy(owner, b.allKeys())
	b.expectSources(owner, keys, sources{memory: len(keys)})
	if held := owner.Status().OwnedKeys; int(held) != len(keys) {
		b.t.Fatalf("%s holds %d keys as their owner, want %d", owner.Name(), held, len(keys))
	}
}

// awaitOwners waits until n has a map in which the partitions are spread over names.
func (b *bed) awaitOwners(n *vnode.Node, names ...string) (owners []string) {
	b.t.Helper()
	testcluster.Eventually(b.t, func() error {
		if owners = n.Owners(); !slices.Equal(slices.Compact(slices.Sorted(slices.Values(owners))), names) {
			return fmt.Errorf("the owners are %q", owners)
		}
		return nil
	})
	return owners
}

func moves(from, to []string) (n int) {
	for p := range from {
		if from[p] != to[p] {
			n++
		}
	}
	return n
}

func TestOnlyADeadOwnersPartitionsMoveAndOnlyAfterTheGracePeriod(t *testing.T) {
	const grace = 2 * time.Second
	b := startBed(t, 3, func(cfg *core.Config) { cfg.OwnerGrace = grace })
	survivor := b.vnode("vnode1")
	b.fill(200)
	before, stopped := b.awaitOwners(survivor, "vnode1", "vnode2", "vnode3"), time.Now()
	must(t, b.Stop("vnode3"))
	after := b.awaitOwners(survivor, "vnode1", "vnode2")
	if waited := time.Since(stopped); waited < grace {
		t.Errorf("partitions moved after %v", waited)
	}
	if moved := moves(before, after); moved != partitions/3 {
		t.Errorf("%d partitions moved, from %q to %q", moved, before, after)
	}
	b.Verify()
	b.expectOwnKeysInMemory(survivor)
	b.expectOwnKeysInMemory(b.vnode("vnode2"))
}

func TestANewVnodeTakesOnlyItsShare(t *testing.T) {
	b := startBed(t, 2)
	b.fill(200)
	before := b.awaitOwners(b.vnode("vnode1"), "vnode1", "vnode2")
	added := b.add(cluster.RoleVnode)
	if after := added.Owners(); moves(before, after) != partitions/3 {
		t.Errorf("the owners went from %q to %q", before, after)
	}
	b.expectOwnKeysInMemory(added)
	b.read(b.vnode("vnode1"), b.allKeys()...)
	b.Verify()
}

func TestARestartedVnodeReloadsItsPartitions(t *testing.T) {
	b := startBed(t, 2)
	keys := b.fill(200)
	before := b.awaitOwners(b.vnode("vnode1"), "vnode1", "vnode2")
	must(t, b.Kill("vnode1"))
	b.put("=second", keys[:100]...)
	b.fill(50)
	must(t, b.Start(testcluster.Context(t), "vnode1"))
	b.Verify()
	b.expectOwnKeysInMemory(b.vnode("vnode1"))
	if after := b.vnode("vnode1").Owners(); !slices.Equal(before, after) {
		t.Errorf("the owners went from %q to %q", before, after)
	}
}

func TestOverflowShowsInStatusAndReadsStayRight(t *testing.T) {
	b := startBed(t, 1)
	owner, keys := b.vnode("vnode1"), b.fill(160)
	for batch := range slices.Chunk(keys, 4) {
		b.put(strings.Repeat("v", 250*units.KiB), batch...)
	}
	if got := b.read(owner, keys...); got.memory == 0 || got.core == 0 {
		t.Errorf("the reads came from %+v, want some from memory and some from a core", got)
	}
	_, err := b.Admin().Await(testcluster.Context(t), func(status *wire.Status) error {
		node := status.Nodes[slices.IndexFunc(status.Nodes, func(node wire.NodeStatus) bool { return node.Name == "vnode1" })]
		if node.State != wire.StateOverflow || node.Overflow == 0 || node.Whole == 0 || node.Whole+node.Overflow != partitions || node.MemoryBytes > node.MaxMemoryBytes {
			return fmt.Errorf("the status is %+v", node)
		}
		return nil
	})
	must(t, err)

	b.put("=small", keys...)
	b.read(owner, keys...)
	testcluster.Eventually(t, func() error {
		if status := owner.Status(); status.State != wire.StateReady {
			return fmt.Errorf("with small values the status is %+v", status)
		}
		return nil
	})
	b.expectOwnKeysInMemory(owner)
	b.Verify()
}

func TestRangePartitioning(t *testing.T) {
	b := startBed(t, 2, func(cfg *core.Config) { cfg.Settings.Partitions, cfg.Settings.Splits = 2, []string{"m"} })
	ranges := [][]string{{"\x00", "a", "l\xff"}, {"m", "m\x00", "\xff"}}
	b.put("=first", slices.Concat(ranges...)...)
	for p, name := range b.awaitOwners(b.vnode("vnode1"), "vnode1", "vnode2") {
		b.expectSources(b.vnode(name), ranges[p], sources{memory: 3})
		if got := b.read(b.vnode(name), ranges[1-p]...); got.memory > 0 {
			t.Errorf("%s read the other range from %+v", name, got)
		}
	}
	b.Verify()
}

func TestADuplicateNameIsRefused(t *testing.T) {
	b := startBed(t, 1)
	for _, name := range []string{"vnode1", "core1"} {
		n, err := vnode.Start(testcluster.Context(t), vnode.Config{Name: name, Listen: "127.0.0.1:0", Join: []string{b.Addr("vnode1")}})
		if err == nil {
			t.Fatal(errors.Join(fmt.Errorf("a second %s has started", name), n.Kill()))
		}
		if text := err.Error(); !strings.Contains(text, name+" is taken") || !strings.Contains(text, b.Addr(name)) || !strings.Contains(text, "--name") {
			t.Errorf("the error is: %v", err)
		}
	}
	b.Verify()
}

func TestVerifyNamesACorruptedVnode(t *testing.T) {
	for victim, want := range map[string]string{"vnode2": "its data differs in 1 of 6 partitions", "cache1": "1 of its 40 cached keys differ"} {
		t.Run(victim, func(t *testing.T) {
			b := startBed(t, 2)
			keys := b.fill(40)
			b.read(b.add(cluster.RoleCache), keys...)
			b.Verify()

			b.vnode(victim).Corrupt(ownedBy(b.vnode("vnode2"), keys)[0])
			v, err := b.Admin().Verify(testcluster.Context(t), testcluster.Patience)
			must(t, err)
			if err := v.Err(); err == nil || !strings.HasPrefix(err.Error(), victim+" differs") || !strings.Contains(err.Error(), want) {
				t.Errorf("the finding is: %v", err)
			}
			for _, node := range v.Nodes {
				if node.Name != victim && (len(node.Differences) > 0 || node.Unchecked != "") {
					t.Errorf("%s: differences %q, unchecked %q", node.Name, node.Differences, node.Unchecked)
				}
			}
		})
	}
}

func TestAVnodeThatCannotHoldTheWindowIsRefused(t *testing.T) {
	c := testcluster.Start(t, local.Config{Cores: 1, Core: func(cfg *core.Config) {
		cfg.Settings = new(cluster.DefaultSettings())
		cfg.Settings.WindowBytes = 48 * units.MiB
	}})
	n, err := vnode.Start(testcluster.Context(t), vnode.Config{Listen: "127.0.0.1:0", Join: c.Addrs(), MaxMemory: 64 * units.MiB})
	if err == nil {
		t.Fatal(errors.Join(errors.New("it has started"), n.Kill()))
	}
	if text := err.Error(); !strings.HasPrefix(text, "cannot join: --max-memory is too small") || !strings.Contains(text, "48 MiB") {
		t.Errorf("the error is: %v", err)
	}
}
