// Package units parses and prints byte sizes.
package units

import (
	"fmt"
	"math"
	"strconv"
	"strings"
)

// Bytes is a size. As a flag it takes forms like 512MiB, 1.5GB and 4096.
type Bytes int64

// Binary multiples of a byte.
const (
	KiB = 1 << 10
	MiB = 1 << 20
	GiB = 1 << 30
	TiB = 1 << 40
)

var multiples = map[string]float64{
	"": 1, "b": 1,
	"k": KiB, "ki": KiB, "kib": KiB, "kb": 1e3,
	"m": MiB, "mi": MiB, "mib": MiB, "mb": 1e6,
	"g": GiB, "gi": GiB, "gib": GiB, "gb": 1e9,
	"t": TiB, "ti": TiB, "tib": TiB, "tb": 1e12,
}

// Set parses s.
func (b *Bytes) Set(s string) error {
	text := strings.ToLower(strings.TrimSpace(s))
	digits := strings.TrimRight(text, "bikmgt")
	n, err := strconv.ParseFloat(strings.TrimSpace(digits), 64)
	multiple, known := multiples[text[len(digits):]]
	if n *= multiple; err != nil || !known || !(n >= 0 && n < math.MaxInt64) {
		return fmt.Errorf("%q is not a size; write it like 512MiB or 2GiB", s)
	}
	*b = Bytes(n)
	return nil
}

// Type names the flag's value in help text.
func (*Bytes) Type() string { return "size" }

// String prints an exact multiple as "4 MiB" and anything else as "4.2 MiB".
func (b Bytes) String() string {
	size, name := Bytes(1), "B"
	for _, next := range []string{"KiB", "MiB", "GiB", "TiB"} {
		if b >= size*KiB {
			size, name = size*KiB, next
		}
	}
	if b%size == 0 {
		return fmt.Sprintf("%d %s", b/size, name)
	}
	return fmt.Sprintf("%.1f %s", float64(b)/float64(size), name)
}
