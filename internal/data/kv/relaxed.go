package kv

import (
	"time"

	"github.com/ramdur/ramdur/internal/data/codec"
)

// BoundKind says what a relaxed read's bound is measured between, in log time.
type BoundKind uint8

// The values are part of the log format.
const (
	// BoundAge: from the write that replaced the value read, to the commit.
	BoundAge BoundKind = iota
	// BoundSpan: from the write of the value read, to the key's newest write.
	BoundSpan
	// BoundDrift: within a group, from the first write that replaced a value read,
	// to the last write of one. Zero means that all held at one version.
	BoundDrift
)

// RelaxedRead is a read that may have been overwritten, within a bound.
type RelaxedRead struct {
	Hash uint64
	// From and Until are those of the Item that was read.
	From, Until Version
	Kind        BoundKind
	Bound       time.Duration
	// Group is shared by the reads under one drift bound, which stand together.
	Group int
}

// Encode writes the read.
func (q *RelaxedRead) Encode(w *codec.Writer) {
	w.Array(6)
	w.Uint(q.Hash)
	w.Uint(uint64(q.From))
	w.Uint(uint64(q.Until))
	w.Uint(uint64(q.Kind))
	w.Uint(uint64(q.Bound))
	w.Uint(uint64(q.Group))
}

// Decode reads and validates the read.
func (q *RelaxedRead) Decode(r *codec.Reader) {
	r.Exactly(6)
	*q = RelaxedRead{
		Hash: r.Uint(), From: Version(r.Uint()), Until: Version(r.Uint()),
		Kind: BoundKind(r.Int(int(BoundDrift))), Bound: time.Duration(ReadTime(r)), Group: r.Int(MaxTxnKeys),
	}
	if q.From > q.Until {
		r.Failf("a read that was valid at no version")
	}
}
