package kv

import (
	"errors"
	"fmt"
	"slices"
	"strconv"
	"time"

	"github.com/ramdur/ramdur/internal/data/codec"
)

// MaxLinks bounds the links of a Chain.
const MaxLinks = 4096

// Chain is transactions that were computed one on top of the other. They are certified in
// order, with nothing in between, as far as the first that does not commit.
type Chain struct {
	// Head has all the reads that went into the computing. It takes a version only if it writes.
	Head Trial
	// Links each take a version, and are remembered under their own IDs.
	Links []Trial
}

// Encode writes the chain.
func (c *Chain) Encode(w *codec.Writer) {
	w.Array(2)
	c.Head.Encode(w)
	w.Array(len(c.Links))
	for i := range c.Links {
		c.Links[i].Encode(w)
	}
}

// Decode reads the chain, as Txn's does.
func (c *Chain) Decode(r *codec.Reader) {
	r.Exactly(2)
	c.Head.Decode(r)
	c.Links = make([]Trial, r.Array(MaxLinks))
	for i := range c.Links {
		c.Links[i].Decode(r)
	}
}

// Limits on a Turn.
const (
	MaxLease     = 2 * time.Second
	MaxTurnReads = 256
)

// Turn asks every node to hold back the writes to what one transaction is about to read. It
// has no bearing on any verdict.
type Turn struct {
	// Ticket is the ID that the transaction will have. Its verdict ends the turn.
	Ticket TxnID
	// Key is the hash of a key that it has lost on. Turns at one key come one after the other.
	Key uint64
	// Lease is how long the turn lasts at most. With 0 it is given up.
	Lease time.Duration
	Reads ReadSet
}

// NewTurn returns a turn for the next attempt at a transaction that has lost on some keys.
// It covers those and, as far as they fit, the transaction's other reads.
func NewTurn(lost *Txn, keys []uint64, lease time.Duration) *Turn {
	hashes := slices.Concat(keys, lost.Reads)
	t := &Turn{Ticket: NewTxnID(), Key: keys[0], Lease: min(lease, MaxLease)}
	t.Reads = ReadSet{Hashes: hashes[:min(len(hashes), MaxTurnReads)], Ranges: lost.Ranges[:min(len(lost.Ranges), MaxTurnReads)]}
	slices.Sort(t.Reads.Hashes)
	return t
}

// Encode writes the turn.
func (t *Turn) Encode(w *codec.Writer) {
	w.Array(5)
	w.Bytes(t.Ticket[:])
	w.Uint(t.Key)
	w.Uint(uint64(t.Lease))
	t.Reads.Encode(w)
}

// Decode reads a copy of the turn.
func (t *Turn) Decode(r *codec.Reader) {
	r.Exactly(5)
	r.Fixed(t.Ticket[:])
	t.Key, t.Lease = r.Uint(), time.Duration(min(r.Uint(), uint64(MaxLease)))
	t.Reads.Read(r, MaxTurnReads)
}

// The errors of AddTo.
var (
	ErrNotInteger = errors.New("value is not a 64-bit decimal integer")
	ErrOverflow   = errors.New("increment overflows")
)

// AddTo returns delta plus the decimal integer in a key's value. A nil one counts as 0.
func AddTo(key string, value []byte, delta int64) (sum int64, err error) {
	var n int64
	if value != nil {
		if n, err = strconv.ParseInt(string(value), 10, 64); err != nil {
			return 0, fmt.Errorf("%w: key %.64q holds %.32q", ErrNotInteger, key, value)
		}
	}
	if sum = n + delta; sum > n != (delta > 0) {
		return 0, fmt.Errorf("%w: %d%+d, in key %.64q", ErrOverflow, n, delta, key)
	}
	return sum, nil
}
