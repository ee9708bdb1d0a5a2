package retry

import (
	"errors"
	"io"
	"testing"

	"github.com/ramdur/ramdur/internal/data/kv"
	"github.com/ramdur/ramdur/internal/net/transport"
	"github.com/ramdur/ramdur/internal/net/wire"
)

func TestCommitIsInDoubtOnlyIfACopyMayHaveLanded(t *testing.T) {
	refused, lost, gaveUp := wire.Errorf(wire.CodeOverloaded, "busy"), io.ErrUnexpectedEOF, errors.New("gave up")
	for name, c := range map[string]struct {
		failures []error
		last     kv.Outcome
		giveUp   bool
		inDoubt  bool
		want     error
	}{
		"too old at once":            {last: kv.TooOld},
		"too old after refusals":     {failures: []error{refused, transport.ErrNotSent}, last: kv.TooOld},
		"too old after a lost reply": {failures: []error{lost, refused}, last: kv.TooOld, inDoubt: true, want: errForgotten},
		"remembered":                 {failures: []error{lost}, last: kv.Duplicate},
		"a conflict is for good":     {failures: []error{lost}, last: kv.Conflict},
		"only refused":               {failures: []error{refused, refused}, giveUp: true, want: gaveUp},
		"lost, and then refused":     {failures: []error{lost, refused}, giveUp: true, inDoubt: true, want: gaveUp},
	} {
		verdict, inDoubt, err := Commit(func() (kv.Verdict, error) {
			if len(c.failures) > 0 {
				return kv.Verdict{}, c.failures[0]
			}
			return kv.Verdict{Outcome: c.last}, nil
		}, func(error, bool) error {
			if c.failures = c.failures[1:]; c.giveUp && len(c.failures) == 0 {
				return gaveUp
			}
			return nil
		})
		if inDoubt != c.inDoubt || !errors.Is(err, c.want) || err == nil && verdict.Outcome != c.last {
			t.Errorf("%s: got %v, in doubt %t, error %v", name, verdict.Outcome, inDoubt, err)
		}
	}
}

func TestDelayStaysWithinItsLimit(t *testing.T) {
	for earlier := range 200 {
		if d := AfterFailure.Delay(earlier); d < 0 || d >= AfterFailure.limit || earlier == 0 && d >= AfterFailure.first {
			t.Errorf("after %d waits the next is %v", earlier, d)
		}
	}
}
