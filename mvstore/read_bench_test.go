package mvstore

import (
	"fmt"
	"testing"

	"github.com/ramdur/ramdur/internal/data/kv"
)

// BenchmarkRead reads keys in an order that the processor's caches cannot follow.
func BenchmarkRead(b *testing.B) {
	const keys, partitions, stride = 300_000, 256, 104_729
	for _, deadline := range []kv.Time{0, 1} {
		b.Run(fmt.Sprint("expiring=", deadline != 0), func(b *testing.B) {
			f, names := newFiller(partitions, 16), make([][]byte, keys)
			f.own()
			for i := range keys {
				f.store.Append(i%partitions, &kv.Write{Key: numbered(i), Value: f.value, Deadline: deadline}, 1)
				names[i] = numbered(i * stride % keys)
			}
			for i := 0; b.Loop(); i = (i + 1) % keys {
				if item := f.store.Read(i*stride%keys%partitions, names[i], 1, 1); item.Presence != kv.Present || item.Value[0] != 0 {
					b.Fatalf("%s is %+v", names[i], item)
				}
			}
		})
	}
}
