package retry

import (
	"errors"
	"slices"

	"github.com/ramdur/ramdur/internal/data/kv"
	"github.com/ramdur/ramdur/internal/net/transport"
	"github.com/ramdur/ramdur/internal/net/wire"
)

var errForgotten = errors.New("it was sent again too late for the cluster to remember")

// Commit calls send, which must send the same transaction each time, until it learns
// what became of that. A verdict of TooOld from here means that no copy took effect.
//
// After a failure it calls again, which pauses and returns nil, or returns why to give
// up. With any error, inDoubt says that a copy may have been committed.
func Commit(send func() (kv.Verdict, error), again func(failure error, inDoubt bool) error) (verdict kv.Verdict, inDoubt bool, err error) {
	for {
		switch verdict, err = send(); {
		case err == nil && verdict.Outcome == kv.TooOld && inDoubt:
			return verdict, true, errForgotten
		case err == nil:
			return verdict, false, nil
		}
		inDoubt = inDoubt || !turnedAway(err)
		if err = again(err, inDoubt); err != nil {
			return verdict, inDoubt, err
		}
	}
}

// turnedAway reports whether an attempt that failed with err surely put nothing
// in the log.
func turnedAway(err error) bool {
	refusals := []wire.Code{wire.CodeInvalid, wire.CodeTooLarge, wire.CodeUnavailable, wire.CodeOverloaded, wire.CodeRefused, wire.CodeDenied, wire.CodeDiskFull}
	return errors.Is(err, transport.ErrNotSent) || slices.Contains(refusals, wire.CodeOf(err))
}
