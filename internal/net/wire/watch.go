package wire

import (
	"bytes"

	"github.com/ramdur/ramdur/internal/data/codec"
	"github.com/ramdur/ramdur/internal/data/kv"
)

// MaxWatchCommits bounds the commits of one WatchBatch.
const MaxWatchCommits = 4096

// WatchRequest asks for every commit after a version that writes within a range.
type WatchRequest struct {
	Range kv.Range
	After kv.Version
}

// Encode writes the request.
func (q *WatchRequest) Encode(w *codec.Writer) {
	w.Array(2)
	q.Range.Encode(w)
	w.Uint(uint64(q.After))
}

// Decode reads the request, copying its bounds.
func (q *WatchRequest) Decode(r *codec.Reader) {
	extra := r.Struct(2)
	q.Range.Decode(r)
	q.Range, q.After = q.Range.Clone(), kv.Version(r.Uint())
	r.Skip(extra)
}

// Commit is the writes of one transaction that fall within a watched range.
type Commit struct {
	Version kv.Version
	Writes  []kv.Write
}

// WatchBatch is every such commit after the previous batch, up to Through. One
// without commits shows that the node is in touch with the cluster.
type WatchBatch struct {
	Through kv.Version
	Commits []Commit
}

// Encode writes the batch.
func (b *WatchBatch) Encode(w *codec.Writer) {
	w.Array(2)
	w.Uint(uint64(b.Through))
	w.Array(len(b.Commits))
	for _, c := range b.Commits {
		w.Array(2)
		w.Uint(uint64(c.Version))
		w.Array(len(c.Writes))
		for i := range c.Writes {
			c.Writes[i].Encode(w)
		}
	}
}

// Decode reads the batch, copying its keys and values.
func (b *WatchBatch) Decode(r *codec.Reader) {
	extra := r.Struct(2)
	*b = WatchBatch{Through: kv.Version(r.Uint())}
	for range r.Array(MaxWatchCommits) {
		more := r.Struct(2)
		c := Commit{Version: kv.Version(r.Uint())}
		for n := r.Array(kv.MaxTxnKeys); n > 0 && r.Err() == nil; n-- {
			var w kv.Write
			r.Skip(w.Read(r))
			w.Key, w.Value = bytes.Clone(w.Key), bytes.Clone(w.Value)
			c.Writes = append(c.Writes, w)
		}
		b.Commits = append(b.Commits, c)
		r.Skip(more)
	}
	r.Skip(extra)
}
