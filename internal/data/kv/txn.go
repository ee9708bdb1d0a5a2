package kv

import (
	"bytes"
	"crypto/rand"
	"math"
	"slices"
	"time"

	"github.com/ramdur/ramdur/internal/data/codec"
)

// TxnID is chosen by the client and stays the same when a commit is resent.
type TxnID [16]byte

// NewTxnID returns a random ID.
func NewTxnID() (id TxnID) {
	_, _ = rand.Read(id[:]) // documented never to fail
	return id
}

// Write sets or deletes one key.
type Write struct {
	Key, Value []byte
	Delete     bool
	// The key expires TTL after the commit's log time, or at Deadline, or if
	// both are 0, never.
	TTL      time.Duration
	Deadline Time
}

// Resolve turns the write's expiry into a deadline, for a commit at log time now.
// A write whose deadline has passed becomes a delete. So no deadline is in the past
// when it is set, and rewriting a key with its own deadline cannot keep it alive.
func (w *Write) Resolve(now Time) {
	switch {
	case w.TTL > 0:
		w.TTL, w.Deadline = 0, min(now, math.MaxInt64-Time(w.TTL)).Add(w.TTL)
	case w.Deadline.Before(now):
		*w = Write{Key: w.Key, Delete: true}
	}
}

// Encode writes the write.
func (w *Write) Encode(out *codec.Writer) {
	out.Array(5)
	out.Bytes(w.Key)
	out.Bytes(w.Value)
	out.Bool(w.Delete)
	out.Uint(uint64(w.TTL))
	out.Uint(uint64(w.Deadline))
}

// Read reads and validates the write, whose key and value then point into the
// input. It returns the number of unknown fields that follow.
func (w *Write) Read(r *codec.Reader) (extra int) {
	extra = r.Struct(5)
	*w = Write{Key: r.Bytes(), Value: r.Bytes(), Delete: r.Bool(), TTL: time.Duration(ReadTime(r)), Deadline: ReadTime(r)}
	r.Fail(CheckKey(len(w.Key)))
	r.Fail(CheckValue(len(w.Value)))
	switch {
	case w.Delete && (len(w.Value) > 0 || w.TTL > 0 || w.Deadline > 0):
		r.Failf("a delete with a value or an expiry")
	case w.TTL > MaxTTL || w.TTL > 0 && w.Deadline > 0:
		r.Failf("a TTL that is too long, or that comes with a deadline")
	}
	return extra
}

// Txn is an update transaction as it is certified.
type Txn struct {
	ID TxnID
	// Snapshot is the version at which it read. Without reads it is any
	// version that the client has seen, and bounds the search for a resend.
	Snapshot Version
	Reads    []uint64      // the Hash of each key read
	Writes   []Write       // in ascending key order, no key twice
	Ranges   []Range       // scanned; as MergeRanges returns them
	Relaxed  []RelaxedRead // left out of the encoding if there are none
	// Expires, unless it is 0, is the last log time at which it may commit: the first
	// deadline among the keys that it read. It needs format 2.
	Expires Time
}

// Encode writes the transaction.
func (t *Txn) Encode(w *codec.Writer) {
	optional := min(len(t.Relaxed), 1)
	if t.Expires != 0 {
		optional = 2
	}
	w.Array(5 + optional)
	w.Bytes(t.ID[:])
	w.Uint(uint64(t.Snapshot))
	w.Array(len(t.Reads))
	for _, hash := range t.Reads {
		w.Uint(hash)
	}
	w.Array(len(t.Writes))
	for i := range t.Writes {
		t.Writes[i].Encode(w)
	}
	w.Array(len(t.Ranges))
	for i := range t.Ranges {
		t.Ranges[i].Encode(w)
	}
	if optional > 0 {
		w.Array(len(t.Relaxed))
		for i := range t.Relaxed {
			t.Relaxed[i].Encode(w)
		}
	}
	if optional > 1 {
		w.Uint(uint64(t.Expires))
	}
}

// Decode reads and validates the transaction. It reuses t's slices, and keys
// and values point into the input.
//
// Unknown trailing fields are refused, not skipped: they would pass into the
// log, where a later release could give them a meaning.
func (t *Txn) Decode(r *codec.Reader) {
	if t.decode(r); len(t.Writes) == 0 {
		r.Failf("a transaction without writes")
	}
}

// Trial is a transaction that may be without writes.
type Trial struct{ Txn }

// Decode reads the transaction, as Txn's does.
func (t *Trial) Decode(r *codec.Reader) { t.decode(r) }

func (t *Txn) decode(r *codec.Reader) {
	optional := r.Struct(5)
	r.Refuse(optional - 2)
	r.Fixed(t.ID[:])
	t.Snapshot = Version(r.Uint())
	t.Reads = t.Reads[:0]
	for n := keyCount(r); n > 0 && r.Err() == nil; n-- {
		t.Reads = append(t.Reads, r.Uint())
	}
	var size int
	var previous []byte
	n := keyCount(r)
	for t.Writes = slices.Grow(t.Writes[:0], min(n, trustedCount)); n > 0 && r.Err() == nil; n-- {
		var w Write
		r.Refuse(w.Read(r))
		if bytes.Compare(previous, w.Key) >= 0 {
			r.Failf("writes are not in ascending key order")
		}
		size += len(w.Key) + len(w.Value)
		previous = w.Key
		t.Writes = append(t.Writes, w)
	}
	t.Ranges = t.Ranges[:0]
	for n := keyCount(r); n > 0 && r.Err() == nil; n-- {
		var keys Range
		keys.Decode(r)
		if last := len(t.Ranges) - 1; keys.Empty() || last >= 0 && t.Ranges[last].Below(keys.Start) {
			r.Failf("ranges are not ascending and disjoint")
		}
		size += len(keys.Start) + len(keys.End)
		t.Ranges = append(t.Ranges, keys)
	}
	t.Relaxed = t.Relaxed[:0]
	if optional > 0 {
		for n := keyCount(r); n > 0 && r.Err() == nil; n-- {
			var read RelaxedRead
			read.Decode(r)
			t.Relaxed = append(t.Relaxed, read)
		}
	}
	if t.Expires = 0; optional > 1 {
		if t.Expires = ReadTime(r); t.Expires == 0 {
			r.Failf("a transaction that expires at time 0")
		}
	}
	r.Fail(CheckTxn(max(len(t.Reads), len(t.Writes))+len(t.Ranges)+len(t.Relaxed), size))
}

// trustedCount is the most writes for which room is made before they have been read.
const trustedCount = 4096

func keyCount(r *codec.Reader) int {
	n := r.Array(math.MaxInt)
	r.Fail(CheckTxn(n, 0))
	return n
}

// Outcome is the result of certification.
type Outcome uint8

// The values are part of the wire format.
const (
	// Committed: this copy of the transaction took effect.
	Committed Outcome = iota
	// Duplicate: an earlier copy took effect, and this one did nothing.
	Duplicate
	// Conflict: a key or range that it read was written after its snapshot, or it has
	// expired. No copy has taken effect and none ever will.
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
	// Key is the Hash of a key that caused a Conflict, or 0 if it had expired.
	Key uint64
}

// TookEffect reports whether the transaction has committed, by this copy or another.
func (v *Verdict) TookEffect() bool { return v.Outcome == Committed || v.Outcome == Duplicate }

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
	const keep = 64
	clear(t.Writes)
	clear(t.Ranges)
	if max(cap(t.Reads), cap(t.Writes), cap(t.Ranges), cap(t.Relaxed)) > keep {
		t.Reads, t.Writes, t.Ranges, t.Relaxed = nil, nil, nil, nil
	}
}
