package certifier

import (
	"encoding/binary"
	"math/rand/v2"
	"slices"
	"strconv"
	"testing"
	"time"

	"pgregory.net/rapid"

	"github.com/ramdur/ramdur/internal/data/kv"
)

func committed(c *Certifier, txns []*kv.Txn) (ids []kv.TxnID) {
	for _, txn := range txns {
		if c.Certify(txn, 0).Outcome == kv.Committed {
			ids = append(ids, txn.ID)
		}
	}
	return ids
}

func TestOrderAbortsNothingThatWouldHaveCommitted(t *testing.T) {
	rapid.Check(t, func(t *rapid.T) {
		m := newModel(t)
		for range rapid.IntRange(1, 6).Draw(t, "entries") {
			var txns []*kv.Txn
			for range rapid.IntRange(0, 8).Draw(t, "txns") {
				// A snapshot within its own entry is one that no client can have.
				if txn := m.drawTxn(t); txn.Snapshot <= m.version() {
					txns = append(txns, txn)
				}
			}
			asSent := committed(m.load(t, m.plain.Floor(), m.plain.Chunks(m.plain.Floor())), txns)
			ordered, before := slices.Clone(txns), m.version()
			m.plain.Order(ordered, m.now)
			for _, txn := range ordered {
				m.certify(t, txn) // the verdicts are exact in the new order
			}
			for _, txn := range txns {
				if !slices.Contains(ordered, txn) || slices.Contains(asSent, txn.ID) && !slices.ContainsFunc(m.after(before), func(c commit) bool { return c.txn == txn }) {
					t.Fatalf("%+v is lost to the new order", txn)
				}
			}
			m.expire(t)
		}
	})
}

func readAndWrite(id uint64, snapshot kv.Version, written string, read ...string) *kv.Txn {
	txn := &kv.Txn{Snapshot: snapshot, Writes: []kv.Write{{Key: []byte(written)}}}
	binary.BigEndian.PutUint64(txn.ID[:], id)
	for _, key := range read {
		txn.Reads = append(txn.Reads, kv.HashString(key))
	}
	return txn
}

// The order decides versions, so it is part of the log format.
func TestAStaleReaderGoesBeforeTheWriter(t *testing.T) {
	c := New(time.Hour, 1<<20, 0)
	writer, reader, second := readAndWrite(1, 0, "x", "w"), readAndWrite(2, 0, "y", "x"), readAndWrite(3, 0, "z", "x", "y")
	skew := readAndWrite(4, 0, "w", "x")
	txns := []*kv.Txn{writer, reader, second, skew}
	c.Order(txns, 0)
	if got, want := committed(c, txns), []kv.TxnID{second.ID, reader.ID, writer.ID}; !slices.Equal(got, want) {
		t.Errorf("committed %x, want %x", got, want)
	}
}

// BenchmarkOrder reports the share of aborts without and with reordering, in entries of 48
// transactions that read two of some keys and write a third, from the entry before.
func BenchmarkOrder(b *testing.B) {
	const size = 48
	for _, keys := range []int{100, 1000} {
		b.Run(strconv.Itoa(keys)+"-keys", func(b *testing.B) {
			random := rand.New(rand.NewPCG(1, 1))
			key := func() string { return strconv.Itoa(random.IntN(keys)) }
			var entries, asSent, reordered int
			for ; b.Loop(); entries++ {
				txns := make([]*kv.Txn, size)
				for i := range txns {
					txns[i] = readAndWrite(uint64(i), 0, key(), key(), key())
				}
				asSent += len(committed(New(time.Hour, 1<<20, 0), txns))
				c := New(time.Hour, 1<<20, 0)
				c.Order(txns, 0)
				reordered += len(committed(c, txns))
			}
			b.ReportMetric(100-100*float64(asSent)/float64(entries*size), "%aborts-as-sent")
			b.ReportMetric(100-100*float64(reordered)/float64(entries*size), "%aborts-reordered")
		})
	}
}
