package mvstore

import (
	"fmt"
	"runtime"
	"testing"

	"github.com/ramdur/ramdur/internal/data/kv"
)

func liveHeap() int {
	runtime.GC()
	var stats runtime.MemStats
	runtime.ReadMemStats(&stats)
	return int(stats.HeapAlloc)
}

// filler writes numbered keys, each at a version of its own.
type filler struct {
	store   *Store
	value   []byte
	version kv.Version
}

func newFiller(partitions, valueBytes int) *filler {
	return &filler{store: New(partitions, noPins), value: make([]byte, valueBytes)}
}

func (f *filler) own() {
	for p := range f.store.tables {
		f.store.SetMode(p, Whole, f.version)
	}
}

func (f *filler) write(first, end int, remove bool) {
	for i := first; i < end; i++ {
		f.version++
		f.store.Append(i%len(f.store.tables), &kv.Write{Key: numbered(i), Value: f.value, Delete: remove}, f.version)
	}
}

// BenchmarkAccounting reports accounted bytes as a share of the live heap. The
// table's load varies with its size, so the figure is a mean over several sizes.
func BenchmarkAccounting(b *testing.B) {
	shapes := []struct {
		name string
		fill func(f *filler, keys int)
	}{
		{"owned", func(f *filler, keys int) {
			f.own()
			f.write(0, keys, false)
		}},
		{"cached", func(f *filler, keys int) {
			f.write(0, keys, false)
			limit := f.store.Usage().Bytes()
			for first := keys; first < 4*keys; first += 100 {
				f.write(first, first+100, false)
				f.store.Evict(limit)
			}
		}},
		{"2-versions", func(f *filler, keys int) {
			f.own()
			for range 2 {
				f.write(0, keys, false)
			}
		}},
		{"6-versions", func(f *filler, keys int) {
			f.own()
			for range 6 {
				f.write(0, keys/4, false)
			}
		}},
	}
	for _, valueBytes := range []int{16, 1024} {
		for _, shape := range shapes {
			b.Run(fmt.Sprintf("%dB/%s", valueBytes, shape.name), func(b *testing.B) {
				var accounted, heap, keys int
				for b.Loop() {
					for _, n := range []int{60_000, 72_000, 85_000, 101_000} {
						before, f := liveHeap(), newFiller(256, valueBytes)
						shape.fill(f, n)
						heap += liveHeap() - before
						usage := f.store.Usage()
						accounted, keys = accounted+usage.Bytes(), keys+usage.OwnedKeys+usage.CachedKeys
					}
				}
				b.ReportMetric(float64(accounted)/float64(keys), "accounted-B/key")
				b.ReportMetric(float64(heap)/float64(keys), "heap-B/key")
				b.ReportMetric(float64(accounted)/float64(heap), "accounted/heap")
			})
		}
	}
}

// What the store keeps of keys that have gone is charged to nobody, so the memory
// limit would not hold.
func TestKeysThatHaveGoneLeaveNothingBehind(t *testing.T) {
	const keys = 50_000
	for name, empty := range map[string]func(f *filler){
		"evicted": func(f *filler) { f.store.Evict(0) },
		"owned, then deleted": func(f *filler) {
			f.own()
			f.write(0, keys, true)
			f.store.Collect(f.version, 0)
		},
	} {
		before, f := liveHeap(), newFiller(4, 16)
		f.write(0, keys, false)
		full := liveHeap() - before
		empty(f)
		if left := liveHeap() - before; left > full/20 || f.store.Usage() != (Usage{}) {
			t.Errorf("%s: %d of %d bytes are still on the heap; the usage is %+v", name, left, full, f.store.Usage())
		}
	}
}

func TestASmallKeyTakesLittleBesideItsBytes(t *testing.T) {
	const keys, valueBytes, mostOverhead = 80_000, 16, 80
	before, f := liveHeap(), newFiller(16, valueBytes)
	f.own()
	f.write(0, keys, false)
	heap := liveHeap() - before
	if overhead := heap/keys - len(numbered(0)) - valueBytes; overhead > mostOverhead {
		t.Errorf("a key takes %d bytes beside itself and its value", overhead)
	}
	if accounted := f.store.Usage().Bytes(); accounted < heap {
		t.Errorf("%d of %d bytes are accounted for", accounted, heap)
	}
}
