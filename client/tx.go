package client

import (
	"bytes"
	"cmp"
	"context"
	"fmt"
	"time"

	"github.com/ramdur/ramdur/internal/kv"
)

// Tx is a transaction. It is for one goroutine at a time.
type Tx struct {
	db      *DB
	ctx     context.Context
	session *session
	node    *node // tried first; nil until the first request

	// What the snapshot must satisfy. bounded says that maxStale was asked for.
	maxStale time.Duration
	after    kv.Version
	bounded  bool

	hasSnapshot bool
	version     kv.Version

	readOnly, managed, ended bool

	reads  map[uint64]struct{}
	ranges []*kv.Range
	writes map[string]kv.Write
	keys   int // read or written
	bytes  int // written
	// failed is the error of a refused write. Committing the other writes
	// would apply half of what was meant.
	failed error

	// Why Update should run the transaction again.
	conflicted, outlasted bool
	conflictKey           uint64
}

var errEnded = fmt.Errorf("%w: the transaction has ended", ErrClosed)

// Get returns the value of key, which the caller owns, or ErrNotFound. It sees the
// transaction's own writes.
func (tx *Tx) Get(key string) ([]byte, error) {
	current, err := tx.lookup(key)
	return current.Value, err
}

// lookup returns a key's value and expiry, as the write that would set them.
func (tx *Tx) lookup(key string) (current kv.Write, err error) {
	err = tx.get([]string{key}, func(_ int, found kv.Write) { current = found })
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
	if err := tx.get(keys, func(i int, found kv.Write) { values[i] = found.Value }); err != nil {
		return nil, err
	}
	return values, nil
}

// get calls found for each key that exists, with a value that the caller owns.
func (tx *Tx) get(keys []string, found func(i int, current kv.Write)) error {
	if tx.ended {
		return errEnded
	}
	var few [4]int
	wanted := few[:0]
	for i, key := range keys {
		if err := kv.CheckKey(len(key)); err != nil {
			return err
		}
		if w, written := tx.writes[key]; !written {
			wanted = append(wanted, i)
		} else if !w.Delete {
			w.Value = bytes.Clone(w.Value)
			found(i, w)
		}
	}
	if !tx.readOnly {
		if err := tx.noteReads(keys, wanted); err != nil {
			return err
		}
	}
	return tx.read(keys, wanted, found)
}

// noteReads adds keys to the read set: all of them or, past the limit, none.
func (tx *Tx) noteReads(keys []string, wanted []int) error {
	if tx.reads == nil {
		tx.reads = map[uint64]struct{}{}
	}
	var few [4]uint64
	added := few[:0]
	for _, i := range wanted {
		hash := kv.HashString(keys[i])
		if _, known := tx.reads[hash]; !known {
			tx.reads[hash] = struct{}{}
			added = append(added, hash)
		}
	}
	if err := kv.CheckTxn(tx.keys+len(added), tx.bytes); err != nil {
		for _, hash := range added {
			delete(tx.reads, hash)
		}
		return err
	}
	tx.keys += len(added)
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
	return err
}

func (tx *Tx) checkWritable() error {
	if tx.readOnly {
		return ErrReadOnly
	}
	return nil
}

// Version returns the version of the transaction's snapshot, or 0 before its first
// read. Once it has committed writes, it returns the version that they were given.
func (tx *Tx) Version() uint64 { return uint64(tx.version) }

// Commit ends a transaction from Begin and applies its writes, unless a key that
// it read has changed: then it returns ErrConflict. Any error but
// ErrOutcomeUnknown means that nothing was written.
func (tx *Tx) Commit() error {
	if tx.managed {
		return errManaged
	}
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

func (tx *Tx) end() { tx.ended, tx.reads, tx.ranges, tx.writes = true, nil, nil, nil }

// attempt runs fn and commits, for Update. If it may give way, it does not race
// the goroutines that are already taking turns at one of its keys.
func (tx *Tx) attempt(fn func(*Tx) error, mayGiveWay bool) error {
	defer tx.end()
	tx.managed = true
	if err := fn(tx); err != nil {
		return err
	}
	if mayGiveWay && tx.failed == nil {
		if tx.conflictKey, tx.conflicted = tx.db.turns.contended(tx); tx.conflicted {
			return ErrConflict
		}
	}
	return tx.commit()
}
