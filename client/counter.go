package client

import (
	"cmp"
	"context"
	"errors"
	"strconv"

	"github.com/ramdur/ramdur/internal/data/kv"
)

// Increment adds delta to the decimal integer that key holds, and returns the sum.
// A missing key counts as 0, and an expiring one keeps its deadline. It returns
// ErrNotInteger or ErrOverflow, and then so does the commit, if the value or the
// sum is not a 64-bit integer.
func (tx *Tx) Increment(key string, delta int64) (int64, error) {
	current, err := tx.lookup(key, nil)
	if err != nil && !errors.Is(err, ErrNotFound) {
		return 0, tx.refuse(err)
	}
	sum, err := kv.AddTo(key, current.Value, delta)
	if err != nil {
		return 0, tx.refuse(err)
	}
	tx.sum = sum
	return sum, tx.write(key, strconv.AppendInt(nil, sum, 10), false, expiry{current.TTL, current.Deadline})
}

// Add is [Tx.Increment] without the sum. The addition is made as the transaction commits, to
// what the key then holds, so other writers of the key do not make it conflict. The commit
// returns ErrNotInteger or ErrOverflow. A transaction that also reads the key gets the sum,
// and conflicts as any reader does.
func (tx *Tx) Add(key string, delta int64) error {
	if tx.ended {
		return errEnded
	}
	earlier, added := tx.adds[key]
	_, written := tx.writes[key]
	_, read := tx.reads[kv.HashString(key)]
	if written || read || !tx.session.timed.Load() || earlier+delta > earlier != (delta > 0) {
		_, err := tx.Increment(key, delta)
		return err
	}
	keys, size := tx.keys, tx.bytes
	if !added {
		keys, size = keys+1, size+len(key)+maxDigits
	}
	if err := cmp.Or(tx.checkWritable(), kv.CheckKey(len(key)), kv.CheckTxn(keys, size)); err != nil {
		return tx.refuse(err)
	}
	if tx.adds == nil {
		tx.adds = map[string]int64{}
	}
	tx.adds[key], tx.keys, tx.bytes = earlier+delta, keys, size
	return nil
}

// maxDigits is the length of the longest sum.
const maxDigits = len("-9223372036854775808")

// dropAdd forgets an addition that has yet to be made, and returns it.
func (tx *Tx) dropAdd(key string) (delta int64, added bool) {
	if delta, added = tx.adds[key]; added {
		delete(tx.adds, key)
		tx.keys, tx.bytes = tx.keys-1, tx.bytes-len(key)-maxDigits
	}
	return delta, added
}

// settle makes the additions to the keys within a range now, as increments.
func (tx *Tx) settle(keys Range) error {
	if len(tx.adds) == 0 {
		return nil
	}
	inner := tx.frame // a cacheable function may be asking, but they are not its writes
	defer func() { tx.frame = inner }()
	tx.frame = nil
	for key := range tx.adds {
		if key < keys.Start || keys.End != "" && key >= keys.End {
			continue
		}
		delta, _ := tx.dropAdd(key)
		if _, err := tx.Increment(key, delta); err != nil {
			tx.frame = inner
			return tx.spoil(err)
		}
	}
	return nil
}

// Increment is [Tx.Increment] in a transaction of its own. Increments of one key, from any
// number of processes, are carried out together, each once and with a sum of its own.
func (db *DB) Increment(ctx context.Context, key string, delta int64) (int64, error) {
	var held *turn
	if !db.session.Load().timed.Load() { // without lanes they would collide
		held = db.turns.acquire(ctx, kv.HashString(key), shortestLease)
	}
	var last *Tx
	if err := db.update(ctx, held, func(tx *Tx) error {
		last = tx
		return tx.Add(key, delta)
	}); err != nil {
		return 0, err
	}
	return last.sum, nil
}
