package cli

import (
	"context"
	"errors"
	"fmt"
	"net"
	"slices"
	"strings"
	"syscall"
	"time"

	"github.com/ramdur/ramdur/checkpoint"
	"github.com/ramdur/ramdur/client"
	"github.com/ramdur/ramdur/cmd/durclient/internal/script"
	"github.com/ramdur/ramdur/internal/net/wire"
	"github.com/ramdur/ramdur/internal/sys/disk"
)

const (
	exitDone    = 0
	exitNo      = 1 // a key was not found, or a check failed
	exitUsage   = 2
	exitFailed  = 3 // and nothing was committed
	exitUnknown = 4
)

const probeTimeout = 250 * time.Millisecond

// exitError is an error whose exit code does not follow from its kind.
type exitError struct {
	error
	code int
}

func (e exitError) Unwrap() error { return e.error }

func withExit(code int, err error) error {
	if err == nil {
		return nil
	}
	return exitError{err, code}
}

// advised is an error whose advice does not follow from its kind.
type advised struct {
	error
	advice string
}

func (e advised) Unwrap() error { return e.error }

// badInput blames the user's input, unless reading it was interrupted.
func badInput(err error) error {
	if errors.Is(err, context.Canceled) {
		return err
	}
	return withExit(exitUsage, err)
}

func isAny(err error, kinds ...error) bool {
	return slices.ContainsFunc(kinds, func(kind error) bool { return errors.Is(err, kind) })
}

func exitCode(err error) int {
	switch chosen, ok := errors.AsType[exitError](err); {
	case ok:
		return chosen.code
	case errors.Is(err, client.ErrOutcomeUnknown):
		return exitUnknown
	case isAny(err, client.ErrNotFound, script.ErrExpectation):
		return exitNo
	case isAny(err, client.ErrInvalid, client.ErrTooLarge, client.ErrEmptyKey, client.ErrNotInteger, client.ErrOverflow, checkpoint.ErrBadBackup, disk.ErrNotEmpty):
		return exitUsage
	}
	return exitFailed
}

// explain returns an error's message, with what to do next on a line of its own.
func (a *app) explain(err error) string {
	message := strings.NewReplacer(context.DeadlineExceeded.Error(), "timed out", context.Canceled.Error(), "interrupted").Replace(err.Error())
	if advice := a.advise(err); advice != "" {
		return message + "\n" + advice
	}
	return message
}

// nobodyListens reports whether every given address refuses connections. An error
// alone cannot tell: it is that of the last node tried, which may be one dead core
// among live ones.
func (a *app) nobodyListens(err error) bool {
	return strings.Contains(err.Error(), syscall.ECONNREFUSED.Error()) && !slices.ContainsFunc(a.addrs, func(addr string) bool {
		conn, err := net.DialTimeout("tcp", addr, probeTimeout)
		if err == nil {
			_ = conn.Close() // nothing was sent
		}
		return !errors.Is(err, syscall.ECONNREFUSED)
	})
}

func nobodyListensAdvice(addrs []string) string {
	if slices.Equal(addrs, []string{defaultAddr}) {
		return "Nothing is listening at " + defaultAddr + ", the default address. Start a cluster with `scripts/cluster.sh up` or\n" +
			"`coreserver --data-dir DIR`, or name a running node with --addr or RAMDUR_ADDR."
	}
	return "Nothing is listening at " + strings.Join(addrs, " or ") + ". Start the cluster, or name a running node with --addr or RAMDUR_ADDR."
}

func (a *app) advise(err error) string {
	switch own, ok := errors.AsType[advised](err); {
	case ok:
		return own.advice
	case errors.Is(err, client.ErrOutcomeUnknown):
		return "The transaction took effect once or not at all, and still may. Read its keys before you run it again."
	case exitCode(err) != exitFailed, errors.Is(err, context.Canceled):
		return ""
	case errors.Is(err, client.ErrDenied), wire.CodeOf(err) == wire.CodeDenied:
		return "Check --tls-ca and --token-file, or RAMDUR_TLS_CA and RAMDUR_TOKEN."
	case a.nobodyListens(err):
		return nobodyListensAdvice(a.addrs)
	case errors.Is(err, client.ErrConflict):
		return "Another transaction changed what this one read. Nothing was written; run it again."
	case errors.Is(err, client.ErrTooOld):
		return "The transaction outlasted the cluster's history. Nothing was written; run it again, in less time."
	case isAny(err, client.ErrUnavailable, client.ErrOverloaded, context.DeadlineExceeded):
		return fmt.Sprintf("Check --addr and `durclient status`; a majority of the cores must be up. To wait longer than %v, use --timeout.", a.timeout)
	}
	return ""
}
