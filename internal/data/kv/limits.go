package kv

import (
	"errors"
	"fmt"
	"time"

	"github.com/ramdur/ramdur/internal/data/units"
)

// The published limits.
const (
	MaxKeyBytes   = 4 * units.KiB
	MaxValueBytes = 4 * units.MiB
	MaxTxnBytes   = 16 * units.MiB // of written keys and values, and the bounds of ranges
	MaxTxnKeys    = 100_000        // and ranges
	MaxTTL        = 100 * 365 * 24 * time.Hour
)

var (
	// ErrTooLarge is matched by the error for any exceeded limit.
	ErrTooLarge = errors.New("too large")
	// ErrEmptyKey is the error for a key of no bytes.
	ErrEmptyKey = errors.New("key is empty; a key is 1 byte to 4 KiB")
	// ErrTooOld means that a snapshot is behind the retained history.
	ErrTooOld = errors.New("snapshot is older than the retained history")
)

type limitError string

func (e limitError) Error() string        { return string(e) }
func (e limitError) Is(target error) bool { return target == ErrTooLarge }

func checkSize(what string, size, limit int) error {
	if size <= limit {
		return nil
	}
	have := units.Bytes(size).String()
	if size-limit < limit/20 { // rounding would print the limit itself
		have = fmt.Sprintf("%d bytes", size)
	}
	return limitError(fmt.Sprintf("%s is %s; the limit is %s", what, have, units.Bytes(limit)))
}

// CheckKey checks the length of a key.
func CheckKey(size int) error {
	if size == 0 {
		return ErrEmptyKey
	}
	return checkSize("key", size, MaxKeyBytes)
}

// CheckValue checks the length of a value.
func CheckValue(size int) error { return checkSize("value", size, MaxValueBytes) }

// CheckTxn checks a transaction's number of keys and its written bytes.
func CheckTxn(keys, size int) error {
	if keys > MaxTxnKeys {
		return limitError(fmt.Sprintf("transaction has %d keys; the limit is %d", keys, MaxTxnKeys))
	}
	return checkSize("transaction", size, MaxTxnBytes)
}
