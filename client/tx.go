package client

import (
	"cmp"
	"context"
	"fmt"
	"time"

	"github.com/ramdur/ramdur/internal/data/kv"
)

// Tx is a transaction. It is for one goroutine at a time.
type Tx struct {
	db      *DB
	ctx     context.Context
	session *session
	node    *node // tried first; nil until the first request

	snapshot
	committed kv.Version
	frame     *frame // of the cacheable function that is running, if any

	managed, ended bool

	reads   map[uint64]struct{}
	ranges  []*kv.Range
	relaxed []kv.RelaxedRead
	groups  []*byte // of drift bounds
	writes  map[string]kv.Write
	adds    map[string]int64 // to be made by a lane
	sum     int64            // of the last increment
	keys    int              // read or written
	bytes   int              // written
	// failed is the error of a refused write. Committing the other writes
	// would apply half of what was meant.
	failed error
	// lost is the error of the last request that failed.
	lost error

	// Why Update should run the transaction again.
	conflicted, outlasted, unconfirmed bool
	conflictKey                        uint64
	// ticket is the ID under which it has a turn, until it is sent, and sent what it last sent.
	ticket *kv.TxnID
	sent   *kv.Txn
}

var errEnded = fmt.Errorf("%w: the transaction has ended", ErrClosed)

// Get returns the value of key, which the caller owns, or ErrNotFound. It sees the
// transaction's own writes.
func (tx *Tx) Get(key string) ([]byte, error) {
	current, err := tx.lookup(key, nil)
	return current.Value, err
}

// AppendValue is Get into the caller's buffer: it appends the value of key to dst. If
// one buffer is used again and again, no memory is allocated for values. With an error
// it returns dst. Either way it may have written to dst's spare capacity.
func (tx *Tx) AppendValue(dst []byte, key string) ([]byte, error) {
	current, err := tx.lookup(key, dst[len(dst):])
	switch {
	case err != nil:
		return dst, err
	case len(dst) == 0:
		return current.Value, nil
	}
	return append(dst, current.Value...), nil // onto itself, if it fitted
}

// lookup returns a key's value and expiry, as the write that would set them.
func (tx *Tx) lookup(key string, room []byte) (current kv.Write, err error) {
	err = tx.get([]string{key}, room, func(_ int, found kv.Write) { current = found })
	if err == nil && current.Value == nil {
		err = ErrNotFound
	}
	return current, err
}

// GetMany is Get for several keys, in as few round trips as their size allows. It
// returns one value for each key: nil if the key does not exist, and never nil if
// it does.
func (tx *Tx) GetMany(keys []string) ([][]byte, error) {
	values := make([][]byte, len(keys))
	if err := tx.get(keys, nil, func(i int, found kv.Write) { values[i] = found.Value }); err != nil {
		return nil, err
	}
	return values, nil
}

// get calls found for each key that exists, with a value that the caller owns. For a
// single key there may be room, where the value goes if it fits.
func (tx *Tx) get(keys []string, room []byte, found func(i int, current kv.Write)) error {
	if tx.ended {
		return tx.spoil(errEnded)
	}
	var few [4]int
	var fewHashes [4]uint64
	wanted, hashes := few[:0], fewHashes[:0]
	for i, key := range keys {
		if err := kv.CheckKey(len(key)); err != nil {
			return err
		}
		if _, added := tx.adds[key]; added {
			if err := tx.settle(Key(key)); err != nil {
				return err
			}
		}
		w, written := tx.writes[key]
		if written && tx.frame != nil {
			tx.frame.private = true
		}
		switch {
		case written && !w.Delete:
			w.Value = kv.CopyValue(room, w.Value)
			found(i, w)
		case written:
		case tx.readOnly:
			wanted = append(wanted, i)
		default:
			wanted, hashes = append(wanted, i), append(hashes, kv.HashString(key))
		}
	}
	if len(hashes) > 0 {
		if err := tx.noteReads(hashes, 0, 0); err != nil {
			return tx.spoil(err)
		}
	}
	return tx.read(keys, wanted, room, func(i int, item kv.Item) {
		if item.Presence == kv.Present {
			tx.sawUntil(item.Deadline)
			found(i, kv.Write{Value: item.Value, Deadline: item.Deadline})
		}
	})
}

// noteReads adds keys to the read set and makes room for some ranges: for all of
// them or, past the limit, none.
func (tx *Tx) noteReads(hashes []uint64, ranges, rangeBytes int) error {
	if tx.reads == nil {
		tx.reads = map[uint64]struct{}{}
	}
	var few [4]uint64
	added := few[:0]
	for _, hash := range hashes {
		if _, known := tx.reads[hash]; !known {
			tx.reads[hash] = struct{}{}
			added = append(added, hash)
		}
	}
	keys, size := tx.keys+len(added)+ranges, tx.bytes+rangeBytes
	if err := kv.CheckTxn(keys, size); err != nil {
		for _, hash := range added {
			delete(tx.reads, hash)
		}
		return err
	}
	tx.keys, tx.bytes = keys, size
	return nil
}

// Put sets key to a copy of value when the transaction commits. If Put fails, so
// does the commit.
func (tx *Tx) Put(key string, value []byte, opts ...PutOption) error {
	var e expiry
	for _, opt := range opts {
		if err := opt(&e); err != nil {
			return tx.refuse(err)
		}
	}
	return tx.write(key, value, false, e)
}

// Delete removes key, if it exists, when the transaction commits. If Delete fails,
// so does the commit.
func (tx *Tx) Delete(key string) error { return tx.write(key, nil, true, expiry{}) }

func (tx *Tx) write(key string, value []byte, remove bool, e expiry) error {
	if tx.ended {
		return errEnded
	}
	tx.dropAdd(key)
	keys, size := tx.keys, tx.bytes+len(value)
	if before, written := tx.writes[key]; written {
		size -= len(before.Value)
	} else {
		size += len(key)
		if _, read := tx.reads[kv.HashString(key)]; !read {
			keys++
		}
	}
	if err := cmp.Or(tx.checkWritable(), kv.CheckKey(len(key)), kv.CheckValue(len(value)), kv.CheckTxn(keys, size)); err != nil {
		return tx.refuse(err)
	}
	w := kv.Write{Key: []byte(key), Delete: remove, TTL: e.ttl, Deadline: e.deadline}
	if !remove {
		w.Value = append([]byte{}, value...)
	}
	if tx.writes == nil {
		tx.writes = map[string]kv.Write{}
	}
	tx.writes[key], tx.keys, tx.bytes = w, keys, size
	return nil
}

func (tx *Tx) refuse(err error) error {
	tx.failed = err
	return tx.spoil(err)
}

func (tx *Tx) checkWritable() error {
	if tx.readOnly {
		return ErrReadOnly
	}
	if tx.frame != nil {
		return fmt.Errorf("%w: a cacheable function must not write", ErrReadOnly)
	}
	return nil
}

// Commit ends a transaction from Begin and applies its writes, unless a key that
// it read has changed: then it returns ErrConflict. Any error but
// ErrOutcomeUnknown means that nothing was written.
func (tx *Tx) Commit() error {
	if tx.managed {
		return errManaged
	}
	if tx.ended {
		return errEnded
	}
	defer tx.end()
	return tx.commit()
}

// Rollback ends a transaction from Begin and discards its writes. After the
// transaction has ended it does nothing, so it can be deferred.
func (tx *Tx) Rollback() error {
	if tx.managed {
		return tx.refuse(errManaged)
	}
	tx.end()
	return nil
}

func (tx *Tx) end() {
	tx.ended, tx.reads, tx.ranges, tx.relaxed, tx.writes, tx.adds = true, nil, nil, nil, nil, nil
}

// attempt runs fn and commits, for Update. If it may give way, it does not race
// the goroutines that are already taking turns at one of its keys.
func (tx *Tx) attempt(fn func(*Tx) error, began time.Time, mayGiveWay bool) error {
	defer tx.end()
	tx.managed = true
	if err := cmp.Or(fn(tx), tx.failed); err != nil || len(tx.writes)+len(tx.adds) == 0 {
		tx.unconfirmed = !tx.confirm(err, began)
		return err
	}
	if mayGiveWay {
		if tx.conflictKey, tx.conflicted = tx.db.turns.contended(tx); tx.conflicted {
			return ErrConflict
		}
	}
	err := tx.commit()
	if tx.failed != nil { // an addition that it had to make itself
		tx.unconfirmed = !tx.confirm(err, began)
	}
	return err
}
