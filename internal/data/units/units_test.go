package units

import (
	"math"
	"strconv"
	"strings"
	"testing"
)

var sizes = map[string]Bytes{
	"0": 0, "4096": 4096, "12b": 12, "512MiB": 512 * MiB, "2 gib": 2 * GiB, "1.5GB": 1.5e9,
	"1k": KiB, "1Ki": KiB, "1kB": 1000, "0.5M": 512 * KiB, "3TiB": 3 * TiB,
}

func TestSet(t *testing.T) {
	for text, want := range sizes {
		var got Bytes
		if err := got.Set(text); err != nil || got != want {
			t.Errorf("%q is %d, %v; want %d", text, got, err, want)
		}
	}
	for _, text := range []string{"", "MiB", "-1", "1,5GB", "1PiB", "1bib", "1 2", "NaN", "inf", "9223372036854775808", "9000000TiB"} {
		got := Bytes(7)
		if err := got.Set(text); err == nil || !strings.Contains(err.Error(), strconv.Quote(text)) || got != 7 {
			t.Errorf("%q gave %d, %v; want an error that quotes it, and no change", text, got, err)
		}
	}
}

func TestString(t *testing.T) {
	for size, want := range map[Bytes]string{
		0: "0 B", 1023: "1023 B", KiB: "1 KiB", 1536: "1.5 KiB", 4 * MiB: "4 MiB", 5*MiB + 1: "5.0 MiB", 2048 * TiB: "2048 TiB",
	} {
		if got := size.String(); got != want {
			t.Errorf("%d prints as %q, want %q", size, got, want)
		}
	}
}

func FuzzSet(f *testing.F) {
	for text := range sizes {
		f.Add(text)
	}
	f.Fuzz(func(t *testing.T, text string) {
		var size, again Bytes
		if size.Set(text) != nil {
			return
		}
		if size < 0 {
			t.Fatalf("%q is %d", text, size)
		}
		if size > math.MaxInt64-TiB { // printing may round it up out of range
			return
		}
		if err := again.Set(size.String()); err != nil || math.Abs(float64(again-size)) > float64(size)/19 {
			t.Fatalf("%d prints as %q, which is %d, %v", size, size, again, err)
		}
	})
}
