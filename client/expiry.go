package client

import (
	"errors"
	"fmt"
	"time"

	"github.com/ramdur/ramdur/internal/data/kv"
	"github.com/ramdur/ramdur/internal/net/wire"
)

// PutOption configures a Put. Without one, the key never expires, whether or not
// it did before.
type PutOption func(*expiry) error

type expiry struct {
	ttl      time.Duration
	deadline kv.Time
}

// TTL makes the key expire d after the transaction commits, by the cluster's clock.
// From then on it is gone for updates and strict reads, and an update that saw it does
// not commit. Until then it is an ordinary key.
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

// expired reports whether a key with a deadline is gone at the snapshot, though its delete is
// yet to come. nodeTime is the log time that came with the key.
func (tx *Tx) expired(deadline, nodeTime kv.Time) (bool, error) {
	if deadline == 0 {
		return false, nil
	}
	known := tx.session.expiry.Load()
	if known.version == tx.versions.Until && (tx.timeOf != known.version || tx.logTime < known.logTime) {
		tx.logTime, tx.timeOf = known.logTime, known.version
	}
	if tx.timeOf != tx.versions.Until && deadline.Before(nodeTime) { // the near cache chose the snapshot
		var logTime wire.Number
		if err := tx.request(wire.OpTimeOf, wire.Number(tx.versions.Until), &logTime); err != nil {
			return false, err
		}
		tx.logTime, tx.timeOf = kv.Time(logTime), tx.versions.Until
	}
	// The time is no later than the deadline of any key that has been seen alive.
	if tx.timeOf != tx.versions.Until || !deadline.Before(tx.logTime) || tx.expires.Before(deadline+1) {
		return false, nil
	}
	for now := (&moment{tx.pin().Until, tx.logTime}); now.version > known.version || now.version == known.version && now.logTime > known.logTime; {
		tx.session.expiry.CompareAndSwap(known, now)
		known = tx.session.expiry.Load()
	}
	return true, tx.spoil(nil)
}

// sawUntil takes note of the deadline of a key that was seen alive.
func (tx *Tx) sawUntil(deadline kv.Time) {
	if tx.expires = tx.expires.Sooner(deadline); tx.frame != nil {
		tx.frame.expires = tx.frame.expires.Sooner(deadline)
	}
}

// promised returns the first deadline among the writes that is surely in the future by this
// machine's clock, or 0. A cluster whose clock is past it would drop that write.
func promised(writes []kv.Write) (first kv.Time) {
	for _, w := range writes {
		if w.Deadline != 0 && time.Until(deadlineOf(&w)) > kv.ClockSlack {
			first = first.Sooner(w.Deadline)
		}
	}
	return first
}
