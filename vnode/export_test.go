package vnode

import (
	"context"

	"github.com/ramdur/ramdur/internal/data/kv"
	"github.com/ramdur/ramdur/internal/net/wire"
)

// These let the tests of whole clusters, which are in another package, reach into a node.

func (n *Node) state() *state { return n.member.Load().store.state.Load() }

// Status returns the node's own account of itself.
func (n *Node) Status() wire.NodeStatus { return n.member.Load().service.Describe() }

// Owners returns the partition map that the node has applied.
func (n *Node) Owners() []string { return n.member.Load().replica.Applied().Config.Ownership.Owners }

// OwnerOf returns the owner of a key.
func (n *Node) OwnerOf(key string) string { return n.Owners()[n.state().scheme.Of([]byte(key))] }

// Peek returns what the node's memory has for a key.
func (n *Node) Peek(key string, snapshot kv.Version) kv.Item {
	return n.state().serve([]byte(key), snapshot)
}

// Stall keeps the node from applying the log until resume is called.
func (n *Node) Stall() (resume func()) {
	st := n.state()
	st.mu.Lock()
	return st.mu.Unlock
}

// Corrupt replaces the newest value of a key, under the same version.
func (n *Node) Corrupt(key string) {
	st := n.state()
	st.mu.Lock()
	defer st.mu.Unlock()
	w := &kv.Write{Key: []byte(key), Value: []byte("corrupt")}
	st.store.Append(st.scheme.Of(w.Key), w, st.serve(w.Key, st.version()).From)
}

// BeginMiss registers a fetch as a read would, and sends it when finish is called.
func (n *Node) BeginMiss(key string) (finish func(context.Context) error) {
	st := n.state()
	f, _ := st.beginFetch([]byte(key), false)
	return func(ctx context.Context) error {
		return n.member.Load().reader.fetchAll(ctx, st, f.applied, []miss{{f.key, new(kv.Item), f}})
	}
}
