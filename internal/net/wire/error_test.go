package wire

import (
	"fmt"
	"io"
	"strings"
	"testing"

	"github.com/ramdur/ramdur/internal/data/codec"
	"github.com/ramdur/ramdur/internal/data/kv"
)

func TestAsErrorKeepsTheKindAndTheWholeMessage(t *testing.T) {
	for _, c := range []struct {
		cause error
		want  Code
	}{
		{Errorf(CodeUnknown, "lost"), CodeUnknown},
		{kv.CheckValue(kv.MaxValueBytes + 1), CodeTooLarge},
		{kv.ErrTooOld, CodeTooOld},
		{kv.ErrEmptyKey, CodeInvalid},
		{codec.ErrMalformed, CodeInvalid},
		{io.EOF, CodeUnavailable},
	} {
		err := fmt.Errorf("reading: %w", c.cause)
		if got := AsError(err); got.Code != c.want || got.Message != err.Error() {
			t.Errorf("%v became %+v, want code %d", err, *got, c.want)
		}
	}
}

func TestALongMessageIsCutBetweenCharacters(t *testing.T) {
	var got Error
	err := codec.Unmarshal(codec.Marshal(Errorf(CodeRefused, "%s", strings.Repeat("€", maxErrorBytes))), &got)
	if err != nil || got.Message != strings.Repeat("€", maxErrorBytes/3) {
		t.Errorf("got %d bytes, %v", len(got.Message), err)
	}
}
