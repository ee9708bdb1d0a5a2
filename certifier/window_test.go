package certifier

import (
	"fmt"
	"runtime"
	"strings"
	"testing"
	"time"

	"github.com/ramdur/ramdur/internal/data/kv"
)

func liveHeap() int {
	runtime.GC()
	var stats runtime.MemStats
	runtime.ReadMemStats(&stats)
	return int(stats.HeapAlloc)
}

// A vnode may join if the window's limit fits its memory, so that limit has to bound the heap.
func TestAFullWindowTakesLittleMoreThanItsLimitAtWorst(t *testing.T) {
	const maxBytes, now = 4 << 20, kv.Time(1 << 60)
	for _, shape := range []struct{ keyBytes, keysPerCommit, writesPerKey int }{
		{6, 1, 1}, {6, 1, 2}, {6, 100, 1}, {6, 100, 2}, {6, 100, 3}, {6, 100, 20}, {6, 3000, 2},
		{6, 30_000, 1}, {40, 3, 2}, {300, 10, 2}, {kv.MaxKeyBytes, 1, 1}, {kv.MaxKeyBytes, 20, 2},
	} {
		before, c := liveHeap(), New(time.Hour, maxBytes, 1<<40)
		for commit := 0; c.Floor() < 1<<40+3; commit++ {
			txn := put(c, "")
			txn.Writes = make([]kv.Write, shape.keysPerCommit)
			for i := range txn.Writes {
				txn.Writes[i].Key = fmt.Appendf(nil, "%0*x", shape.keyBytes, commit/shape.writesPerKey*shape.keysPerCommit+i)
			}
			c.Certify(txn, now)
			c.Expire(now)
		}
		c.record = record{}
		plain := liveHeap() - before
		// A range and a relaxed read have each segment build its other indexes.
		for _, s := range c.segments {
			s.phantom([]kv.Range{{Start: []byte("x")}}, c.Floor())
			key := s.keyHash(s.keys[0])
			s.firstWrite(key, c.Floor())
		}
		heap := liveHeap() - before
		t.Logf("%+v: %.2f of the limit, and %.2f with every index", shape, float64(plain)/maxBytes, float64(heap)/maxBytes)
		if heap > maxBytes+maxBytes/8 || shape.keyBytes < 16 && plain > maxBytes*2/3 {
			t.Errorf("%+v: the window takes %d bytes, and %d with every index", shape, plain, heap)
		}
		if told := c.HeapBytes(); max(told-heap, heap-told) > maxBytes/16 {
			t.Errorf("%+v: the window takes %d bytes, and says %d", shape, heap, told)
		}
	}
}

func TestKeysOfEveryLengthOfHeaderAreFound(t *testing.T) {
	for _, maxBytes := range []int{1, 1 << 30} { // sealed and open segments
		c := New(time.Hour, maxBytes, 0)
		lengths := []int{1, 255, 256, 65_535, 65_536}
		for _, length := range lengths {
			c.Certify(put(c, strings.Repeat("k", length)), 0)
		}
		for i, length := range lengths {
			key := []byte(strings.Repeat("k", length))
			if got, _ := c.KeyOf(kv.Hash(key)); string(got) != string(key) {
				t.Errorf("the key of %d bytes is given as one of %d", length, len(got))
			}
			if first, last := c.overwrites(kv.Hash(key), 0); first != kv.Version(i+1) || last != first {
				t.Errorf("the key of %d bytes was written from %d to %d", length, first, last)
			}
			if hash, _ := c.overwritten(nil, []kv.Range{{Start: key, End: kv.Successor(key)}}, 0); hash != kv.Hash(key) {
				t.Errorf("a range misses the key of %d bytes", length)
			}
		}
	}
}
