package kv

import (
	"bytes"
	"math"

	"github.com/ramdur/ramdur/internal/codec"
)

// TxnID is chosen by the client and stays the same when a commit is resent.
type TxnID [16]byte

// Write sets or deletes one key.
type Write struct {
	Key, Value []byte
	Delete     bool
}

// Txn is an update transaction as it is certified.
type Txn struct {
	ID TxnID
	// Snapshot is the version at which it read. Without reads it is any
	// version that the client has seen, and bounds the search for a resend.
	Snapshot Version
	Reads    []uint64 // the Hash of each key read
	Writes   []Write  // in ascending key order, no key twice
}

// Encode writes the transaction.
func (t *Txn) Encode(w *codec.Writer) {
	w.Array(4)
	w.Bytes(t.ID[:])
	w.Uint(uint64(t.Snapshot))
	w.Array(len(t.Reads))
	for _, hash := range t.Reads {
		w.Uint(hash)
	}
	w.Array(len(t.Writes))
	for i := range t.Writes {
		w.Array(3)
		w.Bytes(t.Writes[i].Key)
		w.Bytes(t.Writes[i].Value)
		w.Bool(t.Writes[i].Delete)
	}
}

// Decode reads and validates the transaction. It reuses t's slices, and keys
// and values point into the input.
//
// Unknown trailing fields are refused, not skipped: they would pass into the
// log, where a later release could give them a meaning.
func (t *Txn) Decode(r *codec.Reader) {
	exactly(r, 4)
	r.Fixed(t.ID[:])
	t.Snapshot = Version(r.Uint())
	t.Reads = t.Reads[:0]
	for n := keyCount(r); n > 0 && r.Err() == nil; n-- {
		t.Reads = append(t.Reads, r.Uint())
	}
	t.Writes = t.Writes[:0]
	var size int
	var previous []byte
	for n := keyCount(r); n > 0 && r.Err() == nil; n-- {
		exactly(r, 3)
		w := Write{Key: r.Bytes(), Value: r.Bytes(), Delete: r.Bool()}
		r.Fail(CheckKey(len(w.Key)))
		r.Fail(CheckValue(len(w.Value)))
		if bytes.Compare(previous, w.Key) >= 0 {
			r.Failf("writes are not in ascending key order")
		}
		if w.Delete && len(w.Value) > 0 {
			r.Failf("a delete with a value")
		}
		size += len(w.Key) + len(w.Value)
		previous = w.Key
		t.Writes = append(t.Writes, w)
	}
	r.Fail(CheckTxn(len(t.Writes), size))
	if len(t.Writes) == 0 {
		r.Failf("a transaction without writes")
	}
}

func keyCount(r *codec.Reader) int {
	n := r.Array(math.MaxInt)
	r.Fail(CheckTxn(n, 0))
	return n
}

func exactly(r *codec.Reader, fields int) {
	if r.Struct(fields) > 0 {
		r.Failf("the transaction uses features that this release does not have")
	}
}

// Outcome is the result of certification.
type Outcome uint8

// The values are part of the wire format.
const (
	// Committed: this copy of the transaction took effect.
	Committed Outcome = iota
	// Duplicate: an earlier copy took effect, and this one did nothing.
	Duplicate
	// Conflict: a key that it read was written after its snapshot. No copy
	// has taken effect and none ever will.
	Conflict
	// TooOld: this copy did nothing, but an earlier one may have.
	TooOld
)

// Verdict is what every node decides about a transaction.
type Verdict struct {
	Outcome Outcome
	// Version is the transaction's own if it took effect, and otherwise the
	// newest version, at which a new attempt can start.
	Version Version
	// Key is the Hash of a key that caused a Conflict.
	Key uint64
}

// Encode writes the verdict.
func (v *Verdict) Encode(w *codec.Writer) {
	w.Array(3)
	w.Uint(uint64(v.Outcome))
	w.Uint(uint64(v.Version))
	w.Uint(v.Key)
}

// Decode reads the verdict.
func (v *Verdict) Decode(r *codec.Reader) {
	extra := r.Struct(3)
	v.Outcome = Outcome(r.Int(int(TooOld)))
	v.Version = Version(r.Uint())
	v.Key = r.Uint()
	r.Skip(extra)
}

// WindowChunk is a run of the certification window in its stored form.
type WindowChunk struct {
	Last    Version // of the final record
	Records []byte
}

// Release lets go of the input that t was decoded from, and of slices that a
// large transaction grew, so that a reused Txn holds on to little memory.
func (t *Txn) Release() {
	const keep = 1024
	clear(t.Writes)
	if cap(t.Reads) > keep || cap(t.Writes) > keep {
		t.Reads, t.Writes = nil, nil
	}
}
