package client

import (
	"fmt"
	"time"

	"github.com/ramdur/ramdur/internal/data/cluster"
	"github.com/ramdur/ramdur/internal/data/kv"
)

// txOptions is what a transaction's snapshot must satisfy.
type txOptions struct {
	// cluster is the one that the transaction runs on, and after a version of it.
	cluster  cluster.ID
	after    kv.Version
	maxStale time.Duration
	// bounded says that maxStale was asked for.
	bounded, noSession, readOnly bool
}

// TxOption configures a transaction. Given several, it satisfies them all.
type TxOption func(*txOptions) error

// Strict makes the transaction see every commit that was acknowledged, to anyone,
// before it began. That costs a round trip to a majority of the cores.
func Strict() TxOption { return MaxStale(0) }

// MaxStale makes the transaction see every commit that was acknowledged more than
// d before it began, in place of the default of 5 seconds. With a long d, reads go
// on while the cores have no majority.
func MaxStale(d time.Duration) TxOption {
	return func(o *txOptions) error {
		if d < 0 {
			return fmt.Errorf("%w: MaxStale(%v): the bound must not be negative", ErrInvalid, d)
		}
		if !o.bounded || d < o.maxStale {
			o.maxStale, o.bounded = d, true
		}
		return nil
	}
}

// NoSession frees a read-only transaction from having to see what its DB has written
// and read. Where one DB serves many users, that lets [MaxStale] reuse what the near
// cache holds; [After] can then give each user a session of their own.
func NoSession() TxOption {
	return func(o *txOptions) error {
		o.noSession = true
		return nil
	}
}

// ReadOnly makes a transaction from Begin refuse writes. It may then read any
// number of keys.
func ReadOnly() TxOption {
	return func(o *txOptions) error {
		o.readOnly = true
		return nil
	}
}
