package replica

import (
	"encoding/binary"
	"reflect"
	"slices"
	"testing"
	"time"

	"pgregory.net/rapid"

	"github.com/ramdur/ramdur/internal/data/cluster"
	"github.com/ramdur/ramdur/internal/data/codec"
	"github.com/ramdur/ramdur/internal/data/kv"
)

// author draws a log, and applies it to a node one entry at a time.
type author struct {
	*node
	clock kv.Time
	txns  [][]byte
	// committed has the log time of each version, from version 1.
	committed []kv.Time
}

func (a *author) drawTxn(t *rapid.T) []byte {
	key := rapid.SliceOfN(rapid.ByteRange('a', 'h'), 1, 1)
	version := a.Applied().Version
	txn := kv.Txn{Snapshot: version - kv.Version(rapid.Uint64Max(uint64(version)).Draw(t, "age"))}
	binary.BigEndian.PutUint64(txn.ID[:], uint64(len(a.txns)))
	switch read := key.Draw(t, "read"); rapid.IntRange(0, 2).Draw(t, "how") {
	case 1:
		txn.Reads = []uint64{kv.Hash(read)}
	case 2:
		txn.Ranges = []kv.Range{{Start: read}}
	}
	w := rapid.SampledFrom([]kv.Write{{Value: txn.ID[:]}, {Delete: true}, {TTL: time.Second}, {Deadline: 1}}).Draw(t, "write")
	w.Key = key.Draw(t, "key")
	txn.Writes = []kv.Write{w}
	a.txns = append(a.txns, TxnPayload(codec.Marshal(&txn)))
	return a.txns[len(a.txns)-1]
}

func (a *author) drawEntry(t *rapid.T) cluster.Entry {
	a.clock += kv.Time(rapid.SampledFrom([]time.Duration{1, history / 50, history / 8, history / 3, history, -history / 2}).Draw(t, "wait"))
	e, config := a.next(max(a.clock, 0)), a.Applied().Config
	epochs := rapid.Uint64Range(0, 2)
	for range rapid.IntRange(0, 6).Draw(t, "payloads") {
		switch kind := rapid.IntRange(0, 9).Draw(t, "kind"); {
		case kind == 9:
			e.Members = &cluster.Membership{Epoch: config.Members.Epoch + epochs.Draw(t, "epoch"), LastID: cluster.CoreID(e.Index)}
		case kind == 8:
			owners := rapid.SliceOfN(rapid.SampledFrom([]string{"", "v", "w"}), 1, 3).Draw(t, "owners")
			e.Payloads = append(e.Payloads, OwnershipPayload(&cluster.Ownership{Epoch: config.Ownership.Epoch + epochs.Draw(t, "epoch"), Owners: owners}))
		case kind == 7 && len(a.txns) > 0:
			e.Payloads = append(e.Payloads, rapid.SampledFrom(a.txns).Draw(t, "resend"))
		default:
			e.Payloads = append(e.Payloads, a.drawTxn(t))
		}
	}
	return e
}

// write applies e, and checks log time and the horizon.
func (a *author) write(t *rapid.T, e cluster.Entry) {
	before := a.Applied()
	frozen := codec.Marshal(&before.Position)
	a.apply(e)
	at := a.Applied()
	if !slices.Equal(frozen, codec.Marshal(&before.Position)) {
		t.Fatal("a published position was changed")
	}
	if at.Time != max(before.Time, e.Time) {
		t.Fatalf("log time went from %d to %d with a stamp of %d", before.Time, at.Time, e.Time)
	}
	for kv.Version(len(a.committed)) < at.Version {
		a.committed = append(a.committed, at.Time)
	}
	if at.Horizon < before.Horizon || at.Horizon > at.Version || len(at.Marks) > marksPerHistory+1 {
		t.Fatalf("the horizon went from %d to %+v", before.Horizon, at.Position)
	}
	// The newest snapshot that cannot be read was superseded by the horizon's own commit.
	if at.Horizon > 0 && a.committed[at.Horizon-1].Add(history) >= at.Time {
		t.Fatalf("at %d the horizon is version %d, committed at %d", at.Time, at.Horizon, a.committed[at.Horizon-1])
	}
}

func TestReplicasAgreeHoweverTheLogArrives(t *testing.T) {
	rapid.Check(t, func(t *rapid.T) {
		windowBytes := rapid.SampledFrom([]int{4096, 1 << 20}).Draw(t, "windowBytes")
		a, batched := &author{node: newNode(t, windowBytes)}, newNode(t, windowBytes)
		defer a.Close()
		defer batched.Close()
		var log []cluster.Entry
		length := rapid.SampledFrom([]int{5, 40, 150}).Draw(t, "entries")
		checked := rapid.IntRange(0, length-1).Draw(t, "checked")
		for i := range length {
			e := a.drawEntry(t)
			if i == checked {
				e.Payloads = slices.Insert(e.Payloads, 0, CheckPayload(1))
			}
			if i == length-1 {
				e.Payloads = append(e.Payloads, CheckPayload(2))
			}
			a.write(t, e)
			log = append(log, e)
		}

		// Two more nodes start midway: one from a peer, and one from a store.
		joined, restarted := blankNode(t), blankNode(t)
		defer joined.Close()
		defer restarted.Close()
		midway := rapid.IntRange(0, checked).Draw(t, "midway")
		feed := func(n *node, entries []cluster.Entry) {
			for len(entries) > 0 {
				size := rapid.IntRange(1, len(entries)).Draw(t, "batch")
				n.apply(entries[:size]...)
				entries = entries[size:]
			}
		}
		feed(batched, log[:midway])
		state, window, err := batched.State()
		if err != nil {
			t.Fatal(err)
		}
		joined.restore(*state, window, batched.rows)
		restarted.restore(batched.state, batched.window, batched.rows)
		joined.decisions, restarted.decisions = slices.Clone(batched.decisions), slices.Clone(batched.decisions)

		for i, n := range []*node{batched, joined, restarted} {
			name := []string{"batched", "joined", "restarted"}[i]
			feed(n, log[midway:])
			if !slices.Equal(n.decisions, a.decisions) {
				t.Fatalf("the %s node has other verdicts", name)
			}
			for _, check := range []uint64{1, 2} {
				if got, want := n.digest(check), a.digest(check); !reflect.DeepEqual(got, want) {
					t.Fatalf("at check %d the %s node has %+v, not %+v", check, name, got, want)
				}
			}
		}

		// Stamps alone must let go of all history.
		for range 2 {
			a.write(t, a.next(a.Applied().Time.Add(history+1)))
		}
		if at := a.Applied(); at.Horizon != at.Version || at.Floor != at.Version || len(a.window) > 0 {
			t.Fatalf("an idle cluster stays at %+v", at.Position)
		}
	})
}
