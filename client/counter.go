package client

import (
	"context"
	"errors"
	"fmt"
	"strconv"

	"github.com/ramdur/ramdur/internal/data/kv"
)

// Increment adds delta to the decimal integer that key holds, and returns the sum.
// A missing key counts as 0, and an expiring one keeps its deadline. It returns
// ErrNotInteger or ErrOverflow, and then so does the commit, if the value or the
// sum is not a 64-bit integer.
func (tx *Tx) Increment(key string, delta int64) (int64, error) {
	current, err := tx.lookup(key, nil)
	var n int64
	if err == nil {
		if n, err = strconv.ParseInt(string(current.Value), 10, 64); err != nil {
			return 0, tx.refuse(fmt.Errorf("%w: key %.64q holds %.32q", ErrNotInteger, key, current.Value))
		}
	} else if !errors.Is(err, ErrNotFound) {
		return 0, tx.refuse(err)
	}
	sum := n + delta
	if sum > n != (delta > 0) {
		return 0, tx.refuse(fmt.Errorf("%w: %d%+d, in key %.64q", ErrOverflow, n, delta, key))
	}
	return sum, tx.write(key, strconv.AppendInt(nil, sum, 10), false, expiry{current.TTL, current.Deadline})
}

// Increment is [Tx.Increment] in a transaction of its own.
func (db *DB) Increment(ctx context.Context, key string, delta int64) (sum int64, err error) {
	// The key is known, so there is no need to collide once to find it out.
	err = db.update(ctx, db.turns.acquire(ctx, kv.HashString(key), shortestLease), func(tx *Tx) (err error) {
		sum, err = tx.Increment(key, delta)
		return err
	})
	if err != nil {
		return 0, err
	}
	return sum, nil
}
