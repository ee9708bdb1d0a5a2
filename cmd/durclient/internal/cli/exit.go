package cli

import (
	"context"
	"errors"
	"os"
	"regexp"
	"slices"
	"strings"
	"syscall"

	"github.com/ramdur/ramdur/checkpoint"
	"github.com/ramdur/ramdur/client"
	"github.com/ramdur/ramdur/cmd/durclient/internal/script"
	"github.com/ramdur/ramdur/internal/net/transport"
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
	if advice := a.advise(err); advice != "" {
		return plainly(err) + "\n" + advice
	}
	return plainly(err)
}

var (
	contextWords = strings.NewReplacer(context.DeadlineExceeded.Error(), "timed out", os.ErrDeadlineExceeded.Error(), "timed out",
		context.Canceled.Error(), "interrupted", "operation was canceled", "interrupted")
	// A request that is given up adds why, which its last failure may have said already.
	repeatedEnd = regexp.MustCompile(`(timed out|in time)(?: \(timed out\))+|(interrupted)(?: \(interrupted\))+`)
)

// plainly returns an error's message in a user's words.
func plainly(err error) string {
	return repeatedEnd.ReplaceAllString(contextWords.Replace(err.Error()), "$1$2")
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
		return adviseOnDenial(err.Error())
	case errors.Is(err, client.ErrDiskFull):
		return "Nothing was written. `durclient status` shows each core's free space; after deleting keys, `durclient compact` returns theirs at once."
	case errors.Is(err, client.ErrConflict):
		return "Another transaction changed what this one read. Nothing was written; run it again."
	case errors.Is(err, client.ErrTooOld):
		return "The cluster no longer keeps the version that this began at. It keeps one for its --history, or less under heavy writes.\n" +
			"Nothing was written; run it again."
	case strings.Contains(err.Error(), transport.TooManyClients):
		return "Close idle connections to that node, use another, or raise its limit on open files."
	case errors.Is(err, client.ErrOverloaded), wire.CodeOf(err) == wire.CodeOverloaded:
		return "The node has more work than it can take. Run this again when there is less. " + a.waitLonger()
	case isAny(err, client.ErrUnavailable, context.DeadlineExceeded, syscall.ECONNREFUSED), wire.CodeOf(err) == wire.CodeUnavailable, isWrongPort(err):
		return a.diagnose()
	}
	return ""
}

// adviseOnDenial goes by the message, since every denial has the same code.
func adviseOnDenial(message string) string {
	for _, denial := range []struct{ phrase, advice string }{
		{"does not use TLS", "Leave out --tls-ca and the token, and unset RAMDUR_TLS_CA, RAMDUR_TOKEN and RAMDUR_TOKEN_FILE."},
		{"requires TLS", "Give the cluster's CA file with --tls-ca or RAMDUR_TLS_CA."},
		{"without TLS", "Give the cluster's CA file with --tls-ca or RAMDUR_TLS_CA, or leave out the token."},
		{"has expired", "Renew the node's certificate or the CA, for example with `durclient certs DIR`. If both are in date, check this machine's clock."},
		{"not trusted", "Check that --tls-ca or RAMDUR_TLS_CA names this cluster's CA file."},
		{"token has", "Give a token that has those rights, with --token-file or RAMDUR_TOKEN."},
		{"token", "Give one of the cluster's tokens with --token-file or RAMDUR_TOKEN."},
	} {
		if strings.Contains(message, denial.phrase) {
			return denial.advice
		}
	}
	return ""
}
