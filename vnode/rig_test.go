package vnode

import (
	"testing"

	"github.com/ramdur/ramdur/internal/data/cluster"
	"github.com/ramdur/ramdur/internal/data/kv"
)

// What a read can give, beside a value.
const (
	notFound = "(not found)"
	missed   = "(miss)"
	waits    = "(waits)"
)

// x is the key that the scripted runs are about.
var x = []byte("x")

// rig is one vnode's state, for a test to put through an interleaving by hand.
type rig struct {
	*state
	t *testing.T
}

// newCache returns an empty vnode at version 0. splits divide the keys into partitions.
func newCache(t *testing.T, splits ...string) rig {
	return rig{newState("self", &cluster.Settings{Partitions: len(splits) + 1, Splits: splits}, 0), t}
}

// newPair returns the owner of x, which is "zero" at version 0, and an empty cache.
func newPair(t *testing.T) (owner, cache rig) {
	owner = newCache(t)
	owner.assign([]string{"self"})
	owner.loadRows(kv.Row{Key: x, Value: []byte("zero")})
	return owner, newCache(t)
}

func (r rig) loadRows(rows ...kv.Row) {
	r.t.Helper()
	l := r.beginLoad()
	if l == nil {
		r.t.Fatal("there is nothing to load")
	}
	r.addRows(l, rows)
	r.endLoad(l, true)
}

// put and del apply the next version.
func (r rig) put(key []byte, value string) {
	r.apply(r.version()+1, []kv.Write{{Key: key, Value: []byte(value)}})
}

func (r rig) del(key []byte) { r.apply(r.version()+1, []kv.Write{{Key: key, Delete: true}}) }

// pass applies a version that writes none of the keys that the tests read.
func (r rig) pass() { r.del([]byte("other")) }

// evict drops every cached key that may go, and leaves old versions alone.
func (r rig) evict() { r.store.Evict(0) }

func (r rig) begin(key []byte) *fetch {
	f, _ := r.beginFetch(key, false)
	return f
}

// fetchFrom makes a whole fetch, with nothing in between, and returns the reply.
func (r rig) fetchFrom(server rig, key []byte, snapshot kv.Version) kv.Item {
	f, reply := r.begin(key), server.serve(key, snapshot)
	r.finishFetch(f, reply)
	return reply
}

func (r rig) expectRead(key []byte, snapshot kv.Version, want string) {
	r.t.Helper()
	expect(r.t, r.lookup(key, snapshot), want)
}

func expect(t *testing.T, item kv.Item, want string) {
	t.Helper()
	got := map[kv.Presence]string{kv.Present: string(item.Value), kv.Absent: notFound, kv.NotHeld: missed, kv.Unanswered: waits}[item.Presence]
	if got != want {
		t.Fatalf("got %s, want %s", got, want)
	}
}
