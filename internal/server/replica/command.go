package replica

import (
	"github.com/ramdur/ramdur/internal/data/cluster"
	"github.com/ramdur/ramdur/internal/data/codec"
	"github.com/ramdur/ramdur/internal/data/kv"
)

// kind is the first field of a payload in the log: [kind, body].
type kind uint8

const (
	kindTxn       kind = 0 // kv.Txn
	kindOwnership kind = 1 // cluster.Ownership
	kindCheck     kind = 2 // the check's number
	kindFormat    kind = 3 // cluster.Format; the release of format 1 stops at it
	// These need format 2.
	kindRewind  kind = 4 // 0; log time goes back to the entry's stamp
	kindHorizon kind = 5 // kv.Version, before which the history is given up
	kindChain   kind = 6 // kv.Chain
	kindTurn    kind = 7 // kv.Turn
)

func begin(k kind) *codec.Writer {
	w := codec.NewWriter(nil)
	w.Array(2)
	w.Uint(uint64(k))
	return w
}

var txnPrefix = begin(kindTxn).Buf

// TxnPayload returns the payload for a transaction that is already encoded.
func TxnPayload(txn []byte) []byte {
	return append(append(make([]byte, 0, len(txnPrefix)+len(txn)), txnPrefix...), txn...)
}

// ChainPayload returns the payload for a chain, which is a transaction's if it has no links.
func ChainPayload(chain *kv.Chain) []byte {
	if len(chain.Links) == 0 {
		w := begin(kindTxn)
		chain.Head.Encode(w)
		return w.Buf
	}
	w := begin(kindChain)
	chain.Encode(w)
	return w.Buf
}

// TurnPayload returns the payload that tells every node of a turn.
func TurnPayload(turn *kv.Turn) []byte {
	w := begin(kindTurn)
	turn.Encode(w)
	return w.Buf
}

// OwnershipPayload returns the payload that changes the partition map, provided
// that next has the epoch after the one then in force.
func OwnershipPayload(next *cluster.Ownership) []byte {
	w := begin(kindOwnership)
	next.Encode(w)
	return w.Buf
}

// CheckPayload returns the payload at which every node takes a digest.
func CheckPayload(check uint64) []byte {
	w := begin(kindCheck)
	w.Uint(check)
	return w.Buf
}

// FormatPayload returns the payload that moves the cluster on to a format.
func FormatPayload(format cluster.Format) []byte {
	w := begin(kindFormat)
	w.Uint(uint64(format))
	return w.Buf
}

// RewindPayload returns the payload that takes log time back to its entry's stamp.
func RewindPayload() []byte {
	w := begin(kindRewind)
	w.Uint(0)
	return w.Buf
}

// HorizonPayload returns the payload that gives up the snapshots before a version.
func HorizonPayload(version kv.Version) []byte {
	w := begin(kindHorizon)
	w.Uint(uint64(version))
	return w.Buf
}

// command is a decoded payload. Its slices are reused, and point into the payload.
type command struct {
	kind      kind
	txn       kv.Txn
	chain     *kv.Chain
	turn      *kv.Turn
	ownership cluster.Ownership
	number    uint64 // of a check, or a version
	format    cluster.Format
}

func (c *command) Decode(r *codec.Reader) {
	r.Exactly(2)
	switch c.kind = kind(r.Int(255)); c.kind {
	case kindTxn:
		c.txn.Decode(r)
	case kindChain:
		c.chain = new(kv.Chain)
		c.chain.Decode(r)
	case kindTurn:
		c.turn = new(kv.Turn)
		c.turn.Decode(r)
	case kindOwnership:
		c.ownership.Decode(r)
	case kindCheck, kindRewind, kindHorizon:
		c.number = r.Uint()
	case kindFormat:
		c.format = cluster.ReadFormat(r)
	default:
		r.Failf("a command of kind %d, which this release does not know", c.kind)
	}
}

// release lets go of the payload.
func (c *command) release() {
	c.txn.Release()
	c.chain, c.turn = nil, nil
}

// NewPayloadCheck returns a function, for one goroutine, that refuses the
// payloads which Apply could not read.
func NewPayloadCheck() func(payload []byte) error {
	var c command
	r := codec.NewReader(nil)
	return func(payload []byte) error {
		r.Reset(payload)
		defer r.Reset(nil)
		defer c.release()
		return r.Whole(&c)
	}
}
