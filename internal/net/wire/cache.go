package wire

import (
	"bytes"
	"time"

	"github.com/ramdur/ramdur/internal/data/codec"
	"github.com/ramdur/ramdur/internal/data/kv"
	"github.com/ramdur/ramdur/internal/data/units"
)

// Limits on what near caches send.
const (
	MaxPrefixes = 256
	// A shared result is small enough to hold up no other request, and to be
	// checked against the window while the log waits.
	MaxCallBytes   = 8 * units.KiB
	MaxResultBytes = 100 * units.KiB
	MaxResultReads = 4096
)

// ChangesRequest asks for the keys written after a version that start with any of
// Prefixes or, if there are none, for all of them.
type ChangesRequest struct {
	After    kv.Version
	Prefixes []string
}

// Encode writes the request.
func (q *ChangesRequest) Encode(w *codec.Writer) {
	w.Array(2)
	w.Uint(uint64(q.After))
	w.Strings(q.Prefixes)
}

// Decode reads the request.
func (q *ChangesRequest) Decode(r *codec.Reader) {
	extra := r.Struct(2)
	q.After, q.Prefixes = kv.Version(r.Uint()), r.Strings(MaxPrefixes, kv.MaxKeyBytes)
	r.Skip(extra)
}

// Change is a key and a version that wrote it.
type Change struct {
	Version kv.Version
	Key     []byte
}

// Changes is the keys written after one version and through another, oldest first.
// A batch whose After is not the Through of the one before shows a gap.
type Changes struct {
	After, Through kv.Version
	// History is the cluster's setting.
	History time.Duration
	Written []Change
	// Time is a log time that is not before that of Through, or 0 in format 1.
	Time kv.Time
}

// Encode writes the batch.
func (b *Changes) Encode(w *codec.Writer) {
	w.Array(4 + present(b.Time != 0))
	w.Uint(uint64(b.After))
	w.Uint(uint64(b.Through))
	w.Uint(uint64(b.History))
	w.Array(len(b.Written))
	for _, change := range b.Written {
		w.Array(2)
		w.Uint(uint64(change.Version))
		w.Bytes(change.Key)
	}
	writeTime(w, b.Time)
}

// Decode reads the batch, whose keys then point into the input.
func (b *Changes) Decode(r *codec.Reader) {
	extra := r.Struct(4)
	*b = Changes{After: kv.Version(r.Uint()), Through: kv.Version(r.Uint()), History: time.Duration(kv.ReadTime(r)), Written: b.Written[:0]}
	for n := r.Array(kv.MaxTxnKeys + ChunkBytes); n > 0 && r.Err() == nil; n-- {
		more := r.Struct(2)
		b.Written = append(b.Written, Change{kv.Version(r.Uint()), r.Bytes()})
		r.Skip(more)
	}
	b.Time = readTime(r, &extra)
	r.Skip(extra)
}

// SharedResult is a call of a cacheable function with a result. In a request for
// one, only Call and the Interval, which the answer must overlap, are set. In the
// answer Call is empty if there is none.
type SharedResult struct {
	Call string
	kv.Result
}

// Fits reports whether the result is within the limits for sharing.
func (s *SharedResult) Fits() bool {
	return len(s.Call) <= MaxCallBytes && s.Bytes() <= MaxResultBytes && len(s.Reads.Hashes)+len(s.Reads.Ranges) <= MaxResultReads
}

// Encode writes the result.
func (s *SharedResult) Encode(w *codec.Writer) {
	w.Array(6 + present(s.Deadline != 0))
	w.Bytes([]byte(s.Call))
	w.Bytes(s.Value)
	w.Uint(uint64(s.From))
	w.Uint(uint64(s.Until))
	s.Reads.Encode(w)
	writeTime(w, s.Deadline)
}

// Decode reads a copy of the result, and puts its reads in order.
func (s *SharedResult) Decode(r *codec.Reader) {
	extra := r.Struct(6)
	*s = SharedResult{Call: r.String(MaxCallBytes)}
	s.Value, s.From, s.Until = r.Bytes(), kv.Version(r.Uint()), kv.Version(r.Uint())
	s.Reads.Read(r, MaxResultReads)
	s.Deadline = readTime(r, &extra)
	r.Skip(extra)
	if !s.Fits() {
		r.Failf("a shared result past the limits")
		return
	}
	s.Value = bytes.Clone(s.Value)
}
