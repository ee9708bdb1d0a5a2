// Package prefetch asks the processor to start loading memory that will soon be read.
//
// A lookup in a large table is a series of cache misses, each waiting for the last. Taking
// several lookups a step at a time lets their misses overlap. An ordinary load would not
// do, since the next lock waits for it. A prefetch never faults, and changes no result.
package prefetch

import "unsafe"

// Batch is how many lookups are worth overlapping.
const Batch = 24

const (
	lineBytes = 64
	// headBytes is enough for the processor to notice a sequence and go on by itself.
	headBytes = 2 * lineBytes
)

// At prefetches the start of *p.
func At[T any](p *T) { line(unsafe.Pointer(p)) }

// String prefetches the start of s.
func String(s string) { At(unsafe.StringData(s)) }

// Bytes prefetches the first few lines of b.
func Bytes(b []byte) {
	for i := 0; i < min(len(b), headBytes); i += lineBytes {
		At(&b[i])
	}
}
