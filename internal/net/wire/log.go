package wire

import (
	"github.com/ramdur/ramdur/internal/data/cluster"
	"github.com/ramdur/ramdur/internal/data/codec"
	"github.com/ramdur/ramdur/internal/data/kv"
)

// MaxBatchEntries bounds the entries of one LogBatch.
const MaxBatchEntries = 4096

// LogEntry is a committed entry with its data as the cores store it.
type LogEntry struct {
	Term uint64
	Kind uint8 // Raft's entry type
	Data []byte
}

// LogBatch carries consecutive committed entries to a vnode. One without
// entries shows that the core is alive, and who leads.
type LogBatch struct {
	Leader  cluster.CoreID // 0 if the core knows of none
	Term    uint64
	First   uint64 // index of Entries[0]
	Entries []LogEntry
	// DiskFull says that the core knows of no majority with room for more data.
	DiskFull bool
}

// Encode writes the batch.
func (b *LogBatch) Encode(w *codec.Writer) {
	w.Array(4 + present(b.DiskFull))
	w.Uint(uint64(b.Leader))
	w.Uint(b.Term)
	w.Uint(b.First)
	w.Array(len(b.Entries))
	for _, e := range b.Entries {
		w.Array(3)
		w.Uint(e.Term)
		w.Uint(uint64(e.Kind))
		w.Bytes(e.Data)
	}
	if b.DiskFull {
		w.Bool(true)
	}
}

// Decode reads the batch, reusing b.Entries. Their data points into the input.
func (b *LogBatch) Decode(r *codec.Reader) {
	extra := r.Struct(4)
	b.Leader = cluster.CoreID(r.Uint())
	b.Term = r.Uint()
	b.First = r.Uint()
	b.Entries = b.Entries[:0]
	for range r.Array(MaxBatchEntries) {
		more := r.Struct(3)
		b.Entries = append(b.Entries, LogEntry{Term: r.Uint(), Kind: uint8(r.Int(255)), Data: r.Bytes()})
		r.Skip(more)
	}
	b.DiskFull = r.Optional(&extra, 1) && r.Bool()
	r.Skip(extra)
}

// LoadRequest asks a core for the live keys of some partitions at a snapshot.
type LoadRequest struct {
	Snapshot   kv.Version
	Partitions []int
}

// Encode writes the request.
func (q *LoadRequest) Encode(w *codec.Writer) {
	w.Array(2)
	w.Uint(uint64(q.Snapshot))
	w.Array(len(q.Partitions))
	for _, p := range q.Partitions {
		w.Uint(uint64(p))
	}
}

// Decode reads the request.
func (q *LoadRequest) Decode(r *codec.Reader) {
	extra := r.Struct(2)
	q.Snapshot = kv.Version(r.Uint())
	q.Partitions = make([]int, r.Array(cluster.MaxPartitions))
	for i := range q.Partitions {
		q.Partitions[i] = r.Int(cluster.MaxPartitions - 1)
	}
	r.Skip(extra)
}
