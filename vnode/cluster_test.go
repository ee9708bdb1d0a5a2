package vnode_test

import (
	"errors"
	"fmt"
	"maps"
	"slices"
	"testing"
	"time"

	"github.com/ramdur/ramdur/client"
	"github.com/ramdur/ramdur/internal/data/cluster"
	"github.com/ramdur/ramdur/internal/data/units"
	"github.com/ramdur/ramdur/internal/rig/local"
	"github.com/ramdur/ramdur/internal/rig/testcluster"
	"github.com/ramdur/ramdur/internal/server/core"
	"github.com/ramdur/ramdur/internal/sys/memory"
	"github.com/ramdur/ramdur/vnode"
)

const partitions = 12

var must = testcluster.Must

// bed is a cluster of one core and some vnodes, with the data that it should have.
type bed struct {
	*testcluster.Cluster
	t    *testing.T
	core *client.DB
	data map[string]string
}

// startBed starts a cluster in which, unless adjust says otherwise, no partition
// leaves a dead owner and no snapshot gets too old.
func startBed(t *testing.T, vnodes int, adjust ...func(*core.Config)) *bed {
	t.Parallel()
	c := testcluster.Start(t, local.Config{
		Cores: 1, Vnodes: vnodes,
		Core: func(cfg *core.Config) {
			cfg.OwnerGrace = time.Hour
			cfg.Settings = &cluster.Settings{History: time.Hour, WindowBytes: units.MiB, Partitions: partitions}
			for _, f := range adjust {
				f(cfg)
			}
		},
		Vnode: func(cfg *vnode.Config) { cfg.MaxMemory = memory.MinLimit },
	})
	return &bed{Cluster: c, t: t, core: c.Dial("core1"), data: map[string]string{}}
}

func (b *bed) vnode(name string) *vnode.Node { return b.Server(name).(*vnode.Node) }

func (b *bed) add(role cluster.Role) *vnode.Node {
	b.t.Helper()
	name, err := b.Add(testcluster.Context(b.t), role)
	must(b.t, err)
	must(b.t, b.Settle(testcluster.Context(b.t)))
	return b.vnode(name)
}

func (b *bed) put(value string, keys ...string) {
	b.t.Helper()
	must(b.t, b.core.Update(testcluster.Context(b.t), func(tx *client.Tx) (err error) {
		for _, key := range keys {
			b.data[key] = key + value
			err = errors.Join(err, tx.Put(key, []byte(b.data[key])))
		}
		return err
	}))
}

// fill writes n new keys, and returns them.
func (b *bed) fill(n int) (keys []string) {
	b.t.Helper()
	for i := range n {
		keys = append(keys, fmt.Sprint("key", len(b.data)+i))
	}
	b.put("=first", keys...)
	return keys
}

func (b *bed) allKeys() []string { return slices.Sorted(maps.Keys(b.data)) }

func ownedBy(owner *vnode.Node, keys []string) []string {
	return slices.DeleteFunc(slices.Clone(keys), func(key string) bool { return owner.OwnerOf(key) != owner.Name() })
}

// sources counts where a node's reads were answered.
type sources struct{ memory, owner, core int }

func sourcesOf(n *vnode.Node) sources {
	status := n.Status()
	return sources{int(status.Hits), int(status.RemoteReads), int(status.CoreReads)}
}

func (s sources) since(before sources) sources {
	return sources{s.memory - before.memory, s.owner - before.owner, s.core - before.core}
}

// read requires the newest values of keys from a node, and says where it got them.
func (b *bed) read(n *vnode.Node, keys ...string) sources {
	b.t.Helper()
	if len(keys) == 0 {
		b.t.Fatal("there are no keys to read")
	}
	before := sourcesOf(n)
	values, err := b.Dial(n.Name()).GetMany(testcluster.Context(b.t), keys, client.Strict())
	must(b.t, err)
	for i, key := range keys {
		if want, present := b.data[key]; string(values[i]) != want || (values[i] != nil) != present {
			b.t.Fatalf("%s gives %s as %.40q, want %.40q", n.Name(), key, values[i], want)
		}
	}
	return sourcesOf(n).since(before)
}

func (b *bed) expectSources(n *vnode.Node, keys []string, want sources) {
	b.t.Helper()
	if got := b.read(n, keys...); got != want {
		b.t.Fatalf("%s read from %+v, want %+v", n.Name(), got, want)
	}
}

// awaitOwnerReads returns some new keys, all of which n has fetched from their
// owners. It goes to a core until gossip has told it where those are.
func (b *bed) awaitOwnerReads(n *vnode.Node) (keys []string) {
	b.t.Helper()
	testcluster.Eventually(b.t, func() error {
		keys = b.fill(40)
		if got := b.read(n, keys...); got != (sources{owner: len(keys)}) {
			return fmt.Errorf("%s read new keys from %+v", n.Name(), got)
		}
		return nil
	})
	return keys
}
