package wire

import (
	"errors"
	"fmt"
	"math"
	"strings"

	"github.com/ramdur/ramdur/internal/data/codec"
	"github.com/ramdur/ramdur/internal/data/kv"
)

// Code is the kind of an Error.
type Code uint8

// In answer to a commit, every code but CodeUnknown says that this request put
// nothing in the log.
const (
	CodeInvalid      Code = 1 // the request is malformed
	CodeTooLarge     Code = 2
	CodeTooOld       Code = 3 // the snapshot or log index is no longer kept
	CodeUnavailable  Code = 4 // try another node, or later
	CodeOverloaded   Code = 5 // back off
	CodeUnknown      Code = 6 // the commit may still take effect
	CodeWrongCluster Code = 7
	CodeFormat       Code = 8  // another protocol version
	CodeRefused      Code = 9  // understood, and asking again will not help
	CodeDenied       Code = 10 // for lack of credentials or rights
	// CodeDiskFull travels as CodeOverloaded and a further field, since the library of the
	// first release takes a code that it does not know for an unknown outcome.
	CodeDiskFull Code = 11
)

const maxErrorBytes = 2048

// Error is a failure that travels on the wire.
type Error struct {
	Code    Code
	Message string
}

// Errorf returns an Error with a formatted message.
func Errorf(code Code, format string, args ...any) *Error {
	return &Error{Code: code, Message: fmt.Sprintf(format, args...)}
}

// AsError gives err the code that fits it. An error of no known kind is a
// problem of this node, so another node is worth trying.
func AsError(err error) *Error {
	code := CodeOf(err)
	switch {
	case code != 0:
	case errors.Is(err, kv.ErrTooLarge):
		code = CodeTooLarge
	case errors.Is(err, kv.ErrTooOld):
		code = CodeTooOld
	case errors.Is(err, kv.ErrEmptyKey), errors.Is(err, codec.ErrMalformed):
		code = CodeInvalid
	default:
		code = CodeUnavailable
	}
	return &Error{Code: code, Message: err.Error()}
}

// CodeOf returns the code of the Error in err's chain, or 0.
func CodeOf(err error) Code {
	if e, ok := errors.AsType[*Error](err); ok {
		return e.Code
	}
	return 0
}

func (e *Error) Error() string { return e.Message }

// Encode writes the error.
func (e *Error) Encode(w *codec.Writer) {
	if e.Code == CodeDiskFull {
		w.Array(3)
		w.Uint(uint64(CodeOverloaded))
		w.String(clip(e.Message))
		w.Uint(uint64(e.Code))
		return
	}
	w.Array(2)
	w.Uint(uint64(e.Code))
	w.String(clip(e.Message))
}

// Decode reads the error.
func (e *Error) Decode(r *codec.Reader) {
	extra := r.Struct(2)
	e.Code = Code(r.Int(math.MaxUint8))
	e.Message = r.String(maxErrorBytes)
	if r.Optional(&extra, 1) && r.Uint() == uint64(CodeDiskFull) {
		e.Code = CodeDiskFull
	}
	r.Skip(extra)
}

func clip(message string) string {
	return strings.ToValidUTF8(message[:min(len(message), maxErrorBytes)], "")
}
