package client

import (
	"errors"
	"fmt"
	"time"

	"github.com/ramdur/ramdur/internal/data/kv"
)

// PutOption configures a Put. Without one, the key never expires, whether or not
// it did before.
type PutOption func(*expiry) error

type expiry struct {
	ttl      time.Duration
	deadline kv.Time
}

// TTL makes the key expire d after the transaction commits, by the cluster's clock.
// It never expires early and, on a healthy cluster, at most 250 ms late. Until
// then it is an ordinary key.
func TTL(d time.Duration) PutOption {
	return func(e *expiry) error {
		if d <= 0 || d > kv.MaxTTL {
			return fmt.Errorf("%w: TTL is %v; it must be more than zero and at most 100 years", ErrInvalid, d)
		}
		*e = expiry{ttl: d}
		return nil
	}
}

// Deadline makes the key expire at t by the cluster's clock, or at once if t has
// passed. The zero time is never.
func Deadline(t time.Time) PutOption {
	return func(e *expiry) error {
		switch {
		case t.IsZero():
			*e = expiry{}
		case time.Until(t) > kv.MaxTTL:
			return fmt.Errorf("%w: deadline %v is more than 100 years away", ErrInvalid, t)
		case t.Unix() <= 0:
			*e = expiry{deadline: 1}
		default:
			*e = expiry{deadline: kv.Time(t.UnixNano())}
		}
		return nil
	}
}

// deadlineOf returns a write's deadline; for one with a TTL, as if it committed now.
func deadlineOf(w *kv.Write) time.Time {
	switch {
	case w.TTL > 0:
		return time.Now().Add(w.TTL)
	case w.Deadline > 0:
		return time.Unix(0, int64(w.Deadline))
	}
	return time.Time{}
}

// TTL returns how long key has left by this machine's clock, and whether it expires
// at all. It returns ErrNotFound if the key does not exist. A cacheable function that is
// told of time left is not cached, since that changes without a write.
func (tx *Tx) TTL(key string) (left time.Duration, expires bool, err error) {
	current, err := tx.lookup(key, nil)
	if deadline := deadlineOf(&current); err == nil && !deadline.IsZero() {
		return max(0, time.Until(deadline)), true, tx.spoil(nil)
	}
	return 0, false, err
}

// Expire gives an existing key a new TTL, or returns ErrNotFound. It reads the key
// and writes its value again. After any other error the commit fails too.
func (tx *Tx) Expire(key string, ttl time.Duration) error { return tx.rewrite(key, TTL(ttl)) }

// Persist makes an existing key never expire. It is otherwise like [Tx.Expire].
func (tx *Tx) Persist(key string) error { return tx.rewrite(key) }

func (tx *Tx) rewrite(key string, opts ...PutOption) error {
	value, err := tx.Get(key)
	switch {
	case errors.Is(err, ErrNotFound):
		return err
	case err != nil:
		return tx.refuse(err)
	}
	return tx.Put(key, value, opts...)
}
