package client

import (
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
	writes map[string][]byte // nil for a delete
	keys   int               // read or written
	bytes  int               // written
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
	var value [1][]byte
	if err := tx.get([]string{key}, value[:]); err != nil {
		return nil, err
	}
	if value[0] == nil {
		return nil, ErrNotFound
	}
	return value[0], nil
}

// GetMany is Get for several keys, in as few round trips as their size allows. It
// returns one value for each key: nil if the key does not exist, and never nil if
// it does.
func (tx *Tx) GetMany(keys []string) ([][]byte, error) {
	values := make([][]byte, len(keys))
	if err := tx.get(keys, values); err != nil {
		return nil, err
	}
	return values, nil
}

func (tx *Tx) get(keys []string, values [][]byte) error {
	if tx.ended {
		return errEnded
	}
	var few [4]int
	wanted := few[:0]
	for i, key := range keys {
		if err := kv.CheckKey(len(key)); err != nil {
			return err
		}
		if value, written := tx.writes[key]; !written {
			wanted = append(wanted, i)
		} else if value != nil {
			values[i] = append([]byte{}, value...)
		}
	}
	if !tx.readOnly {
		if err := tx.noteReads(keys, wanted); err != nil {
			return err
		}
	}
	return tx.read(keys, values, wanted)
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
func (tx *Tx) Put(key string, value []byte) error { return tx.write(key, value, false) }

// Delete removes key, if it exists, when the transaction commits. If Delete fails,
// so does the commit.
func (tx *Tx) Delete(key string) error { return tx.write(key, nil, true) }

func (tx *Tx) write(key string, value []byte, remove bool) error {
	if tx.ended {
		return errEnded
	}
	keys, bytes := tx.keys, tx.bytes+len(value)
	if before, written := tx.writes[key]; written {
		bytes -= len(before)
	} else {
		bytes += len(key)
		if _, read := tx.reads[kv.HashString(key)]; !read {
			keys++
		}
	}
	for _, err := range [...]error{tx.checkWritable(), kv.CheckKey(len(key)), kv.CheckValue(len(value)), kv.CheckTxn(keys, bytes)} {
		if err != nil {
			tx.failed = err
			return err
		}
	}
	if tx.writes == nil {
		tx.writes = map[string][]byte{}
	}
	if tx.writes[key] = nil; !remove {
		tx.writes[key] = append([]byte{}, value...)
	}
	tx.keys, tx.bytes = keys, bytes
	return nil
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
		tx.failed = errManaged
		return errManaged
	}
	tx.end()
	return nil
}

func (tx *Tx) end() { tx.ended, tx.reads, tx.writes = true, nil, nil }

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
