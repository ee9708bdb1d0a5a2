package replica

import (
	"bytes"
	"context"
	"maps"
	"runtime"
	"slices"
	"testing"
	"time"

	"pgregory.net/rapid"

	"github.com/ramdur/ramdur/internal/data/cluster"
	"github.com/ramdur/ramdur/internal/data/codec"
	"github.com/ramdur/ramdur/internal/data/kv"
	"github.com/ramdur/ramdur/internal/net/wire"
)

const history = 800 * time.Millisecond

// node is a replica with a map for its store. It is also its observer.
type node struct {
	*Replica
	t rapid.TB

	rows, pending map[string]kv.Row // a pending delete has no key
	// state and window are what the store was told, as a core would find it at a restart.
	state     cluster.State
	window    []kv.WindowChunk
	decisions []Decision
	skips     int

	commitErr error
	hold      chan struct{} // if not nil, digests wait for it
}

func blankNode(t rapid.TB) *node {
	n := &node{t: t, rows: map[string]kv.Row{}, pending: map[string]kv.Row{}}
	n.Replica = New(n)
	n.Observe(n)
	return n
}

func newNode(t rapid.TB, windowBytes int) *node {
	n := blankNode(t)
	n.restore(cluster.State{
		Position: cluster.Position{Index: 1, Term: 1},
		Config: cluster.Config{
			Settings:  cluster.Settings{History: history, WindowBytes: windowBytes, Partitions: 2},
			Members:   new(cluster.Membership).With(cluster.Core{ID: 1}),
			Ownership: cluster.Ownership{Owners: make([]string, 2)},
		},
	}, nil, nil)
	return n
}

func chunks(window []kv.WindowChunk) func(load func([]byte) error) error {
	return func(load func([]byte) error) error {
		for _, chunk := range window {
			if err := load(chunk.Records); err != nil {
				return err
			}
		}
		return nil
	}
}

// restore continues from a state as it arrives over the network.
func (n *node) restore(sent cluster.State, window []kv.WindowChunk, rows map[string]kv.Row) {
	var state cluster.State
	err := codec.Unmarshal(codec.Marshal(&sent), &state)
	if err == nil {
		err = n.Restore(&state, chunks(window), func(int) {
			n.state, n.window, n.rows = state, slices.Clone(window), map[string]kv.Row{}
			maps.Copy(n.rows, rows)
		})
	}
	if err != nil {
		n.t.Fatal(err)
	}
}

func (n *node) Write(version kv.Version, writes []kv.Write) {
	for _, w := range writes {
		var row kv.Row
		if !w.Delete {
			row = kv.Row{Key: bytes.Clone(w.Key), Value: bytes.Clone(w.Value), Version: version, Deadline: w.Deadline}
		}
		n.pending[string(w.Key)] = row
	}
}

func (*node) Expect([]*kv.Txn) {}

func (n *node) Commit(p *cluster.Progress) error {
	if n.commitErr != nil {
		return n.commitErr
	}
	if seen := n.Applied().Index; seen != n.state.Position.Index {
		n.t.Errorf("entry %d could be seen while the store was at %d", seen, n.state.Position.Index)
	}
	maps.Copy(n.rows, n.pending)
	maps.DeleteFunc(n.rows, func(_ string, row kv.Row) bool { return row.Key == nil })
	clear(n.pending)
	if n.state.Position = *p.Position; p.Config != nil {
		n.state.Config = *p.Config
	}
	n.window = slices.DeleteFunc(append(n.window, p.Window...), func(c kv.WindowChunk) bool { return c.Last <= p.Position.Floor })
	return nil
}

// digest waits for the result of a check.
func (n *node) digest(check uint64) wire.Digest {
	for deadline := time.Now().Add(30 * time.Second); ; runtime.Gosched() {
		digest, err := n.Replica.Digest(check)
		if err != nil || time.Now().After(deadline) {
			n.t.Fatalf("check %d is not done: %v", check, err)
		}
		if digest.Done {
			return digest
		}
	}
}

func (n *node) Digest() func(context.Context, *wire.Digest) error {
	var sum wire.PartitionDigest
	for _, row := range n.rows {
		sum.Add(&row)
	}
	return func(ctx context.Context, into *wire.Digest) error {
		into.Partitions = []wire.PartitionDigest{sum}
		if n.hold == nil {
			return nil
		}
		select {
		case <-n.hold:
			return nil
		case <-ctx.Done():
			return ctx.Err()
		}
	}
}

func (n *node) Decided(decisions []Decision) {
	for _, d := range decisions {
		if d.Verdict.Version > n.Applied().Version {
			n.t.Errorf("%+v was reported before it could be read", d)
		}
	}
	n.decisions = append(n.decisions, decisions...)
}

func (n *node) Skipped() { n.skips++ }

func (n *node) apply(entries ...cluster.Entry) {
	if err := n.Apply(entries); err != nil {
		n.t.Fatal(err)
	}
}

// next returns the entry that follows what n has applied.
func (n *node) next(stamp kv.Time, payloads ...[]byte) cluster.Entry {
	return cluster.Entry{Index: n.Applied().Index + 1, Term: 1, Time: stamp, Payloads: payloads}
}

func testNode(t *testing.T) *node {
	n := newNode(t, 1<<20)
	t.Cleanup(n.Close)
	return n
}

func put(id byte, w kv.Write) []byte {
	return TxnPayload(codec.Marshal(&kv.Txn{ID: kv.TxnID{id}, Writes: []kv.Write{w}}))
}
