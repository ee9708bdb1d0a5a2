package mvstore

import (
	"bytes"
	"reflect"
	"runtime"
	"testing"

	"github.com/ramdur/ramdur/internal/data/kv"
)

func TestAChainGivesBackKeysAndValuesOfEverySize(t *testing.T) {
	for _, keyBytes := range []int{0, 1, 2, 33, kv.MaxKeyBytes} {
		for _, valueBytes := range []int{-1, 0, 1, 17, 32_769, 1 << 16, kv.MaxValueBytes - 8191, kv.MaxValueBytes} {
			key, value := bytes.Repeat([]byte("k"), keyBytes), bytes.Repeat([]byte("v"), max(valueBytes, 0))
			next := func() version { return newVersion(value, valueBytes >= 0, 7, kv.Time(keyBytes)) }
			c := newChain(key, next())
			clear(key)
			runtime.GC()
			if got, want := c.newest(), next(); !reflect.DeepEqual(got, want) || cap(got.value) != cap(want.value) || c.deleted() != (valueBytes < 0) {
				t.Errorf("a value of %d bytes comes back as %d of %d", valueBytes, len(got.value), cap(got.value))
			}
			if c.key() != string(bytes.Repeat([]byte("k"), keyBytes)) {
				t.Errorf("a key of %d bytes comes back as %q", keyBytes, c.key())
			}
		}
	}
}
