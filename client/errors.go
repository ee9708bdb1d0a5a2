package client

import (
	"errors"
	"fmt"

	"github.com/ramdur/ramdur/internal/data/kv"
	"github.com/ramdur/ramdur/internal/net/wire"
)

// Errors are matched with errors.Is. Every error of a commit but
// ErrOutcomeUnknown means that nothing was written.
var (
	// ErrNotFound means that the key does not exist at the snapshot.
	ErrNotFound = errors.New("key not found")
	// ErrConflict means that a key or range that the transaction read has changed.
	ErrConflict = errors.New("transaction conflicts with another")
	// ErrTooOld means that a transaction or watch outlasted the cluster's history,
	// which is 30 seconds by default.
	ErrTooOld = errors.New("too old")
	// ErrTooLarge means that a key, value or transaction is past its limit.
	ErrTooLarge = kv.ErrTooLarge
	// ErrEmptyKey means that a key has no bytes.
	ErrEmptyKey = kv.ErrEmptyKey
	// ErrInvalid means that an argument can never be right: an address, a TTL, a bound,
	// a limit, or a token or version that the cluster did not give out.
	ErrInvalid = errors.New("invalid argument")
	// ErrNotInteger means that a key to be incremented holds something other
	// than a decimal integer of 64 bits.
	ErrNotInteger = kv.ErrNotInteger
	// ErrOverflow means that an increment would leave the range of 64 bits.
	ErrOverflow = kv.ErrOverflow
	// ErrUnavailable means that no node could serve the request in time.
	ErrUnavailable = errors.New("cluster is unavailable")
	// ErrOverloaded means that the cluster kept refusing work, although the DB
	// backed off.
	ErrOverloaded = errors.New("cluster is overloaded")
	// ErrDiskFull means that the cores are short of disk space, and take no write but a
	// delete until that has changed.
	ErrDiskFull = errors.New("cluster's disks are full")
	// ErrOutcomeUnknown means that a commit was sent and no verdict came back.
	// The transaction has taken effect once or not at all, and still may.
	ErrOutcomeUnknown = errors.New("outcome of the commit is unknown")
	// ErrReadOnly is the error of a write in a read-only transaction.
	ErrReadOnly = errors.New("transaction is read-only")
	// ErrClosed means that the DB is closed or the transaction has ended.
	ErrClosed = errors.New("closed")
	// ErrDenied means that the credentials are missing or wrong, or that the token
	// lacks the rights.
	ErrDenied = errors.New("access denied")
	// ErrClusterChanged means that a transaction or token belongs to a cluster
	// other than the one now at the addresses given to Dial, as after a restore.
	// The DB starts a new session there by itself.
	ErrClusterChanged = errors.New("cluster identity has changed")
)

var errManaged = errors.New("the transaction is ended by Update or View; return from the function instead")

func invalid(err error) error { return fmt.Errorf("%w: %w", ErrInvalid, err) }

// kindOf returns the exported error that a failed request amounts to.
func kindOf(err error) error {
	switch wire.CodeOf(err) {
	case wire.CodeTooOld:
		return ErrTooOld
	case wire.CodeInvalid:
		return ErrInvalid
	case wire.CodeTooLarge:
		return ErrTooLarge
	case wire.CodeOverloaded:
		return ErrOverloaded
	case wire.CodeDiskFull:
		return ErrDiskFull
	case wire.CodeDenied:
		return ErrDenied
	default:
		return ErrUnavailable
	}
}
