package codec

import (
	"bytes"
	"encoding/hex"
	"errors"
	"math"
	"slices"
	"strings"
	"testing"

	"github.com/vmihailenco/msgpack/v5"
)

func unhex(t testing.TB, text string) []byte {
	t.Helper()
	data, err := hex.DecodeString(strings.ReplaceAll(text, " ", ""))
	if err != nil {
		t.Fatal(err)
	}
	return data
}

func TestWriterUsesTheShortestMessagePack(t *testing.T) {
	w := NewWriter(nil)
	for _, n := range []uint64{127, 128, 256, 1 << 16, 1 << 32} {
		w.Uint(n)
	}
	w.Bool(true)
	w.Bytes(nil)
	w.Bytes([]byte{0xff})
	w.Strings([]string{"a", ""})
	w.Array(16)
	if want := unhex(t, "7f cc80 cd0100 ce00010000 cf0000000100000000 c3 c400 c401ff 92a161a0 dc0010"); !bytes.Equal(w.Buf, want) {
		t.Errorf("wrote %x, want %x", w.Buf, want)
	}
}

func TestReaderRefuses(t *testing.T) {
	skip := func(r *Reader) { r.Skip(1) }
	for _, c := range []struct {
		input string
		read  func(*Reader)
		want  string
	}{
		{"", func(r *Reader) { r.Uint() }, "ends in the middle"},
		{"cf0102", func(r *Reader) { r.Uint() }, "ends in the middle"},
		{"a161", func(r *Reader) { r.Uint() }, "invalid code"},
		{"0b", func(r *Reader) { r.Int(10) }, "the number 11; the limit is 10"},
		{"ff", func(r *Reader) { r.Int(math.MaxInt) }, "the limit is"},
		{"01", func(r *Reader) { r.Bool() }, "invalid code"},
		{"c67fffffff00", func(r *Reader) { r.Bytes() }, "a length of 2147483647 with 1 bytes left"},
		{"dd7fffffff00", func(r *Reader) { r.Array(math.MaxInt) }, "a length of 2147483647"},
		{"93010203", func(r *Reader) { r.Array(2) }, "a list of 3; the limit is 2"},
		{"9101", func(r *Reader) { r.Struct(2) }, "1 fields where 2 are needed"},
		{"a3616263", func(r *Reader) { r.String(2) }, "a string of 3 bytes; the limit is 2"},
		{"92a161a26162", func(r *Reader) { r.Strings(2, 1) }, "a string of 2 bytes"},
		{"c40100", func(r *Reader) { r.Fixed(make([]byte, 2)) }, "1 bytes where 2 are needed"},
		{"0102", func(r *Reader) { r.Uint() }, "1 bytes after the end"},
		{"df7fffffff00", skip, "a length of 2147483647"},
		{"8101", skip, "ends in the middle"},
		{"c97fffffff00", skip, "an extension type"},
		{"c1", skip, "unknown code"},
	} {
		r := NewReader(unhex(t, c.input))
		c.read(r)
		if err := r.Finish(); !errors.Is(err, ErrMalformed) || !strings.Contains(err.Error(), c.want) {
			t.Errorf("%s: got %v, want %q", c.input, err, c.want)
		}
	}
}

func TestTheFirstErrorSticksUntilReset(t *testing.T) {
	first := errors.New("first")
	r := NewReader(unhex(t, "01 c3 c40161"))
	r.Fail(first)
	if r.Uint() != 0 || r.Bool() || len(r.Bytes()) != 0 || r.More() {
		t.Error("a read after an error returned something")
	}
	if err := r.Finish(); !errors.Is(err, first) {
		t.Errorf("got %v, want the first error", err)
	}
	r.Reset([]byte{7})
	if n, err := r.Uint(), r.Finish(); n != 7 || err != nil {
		t.Errorf("after Reset: %d, %v", n, err)
	}
}

func TestAppendingToBytesLeavesTheInputAlone(t *testing.T) {
	r := NewReader(unhex(t, "c40161 07"))
	if grown := append(r.Bytes(), 9); r.Uint() != 7 {
		t.Errorf("%q overwrote the next field", grown)
	}
}

func TestSkipTakesAnyDepth(t *testing.T) {
	r := NewReader(append(bytes.Repeat([]byte{0x91}, 8<<20), 0))
	r.Skip(1)
	if err := r.Finish(); err != nil {
		t.Error(err)
	}
}

// FuzzSkip compares Skip with the library's own, which is safe on short input.
func FuzzSkip(f *testing.F) {
	for _, seed := range []string{"93 01 a161 c401ff", "82 01 92c0c3 a161 80", "ca00000000 01", "d3ffffffffffffffff", "dc0001 de0001 01 02", "d40000"} {
		f.Add(unhex(f, seed))
	}
	f.Fuzz(func(t *testing.T, data []byte) {
		data = data[:min(len(data), 4096)]
		r := NewReader(data)
		if r.Skip(1); r.Err() != nil {
			if !errors.Is(r.Err(), ErrMalformed) {
				t.Fatalf("%v is not ErrMalformed", r.Err())
			}
			return
		}
		rest := bytes.NewReader(data)
		if err := msgpack.NewDecoder(rest).Skip(); err != nil || rest.Len() != len(r.Rest()) {
			t.Fatalf("%d bytes are left; the library leaves %d, with %v", len(r.Rest()), rest.Len(), err)
		}
	})
}

// FuzzReader makes the reads that a script names, and writes down what they
// return. Reading that back in the same way must give the same again.
func FuzzReader(f *testing.F) {
	f.Add([]byte{0, 1, 2, 3, 4, 5, 6, 7, 8}, unhex(f, "cd0100 05 c3 c401ff a161 92a161a0 c4020102 91 91 00"))
	f.Add([]byte{3}, unhex(f, "c6ffffffff"))
	f.Fuzz(func(t *testing.T, script, data []byte) {
		first, err := transcribe(script, data)
		if err != nil {
			if !errors.Is(err, ErrMalformed) {
				t.Fatalf("%v is not ErrMalformed", err)
			}
			return
		}
		// The padding stands for the elements of the lists that were only opened.
		if second, err := transcribe(script, slices.Concat(first, data)); err != nil || !bytes.Equal(first, second) {
			t.Fatalf("%x came back as %x, %v", first, second, err)
		}
	})
}

func transcribe(script, data []byte) ([]byte, error) {
	r, w := NewReader(data), NewWriter(nil)
	for _, step := range script {
		switch step % 9 {
		case 0:
			w.Uint(r.Uint())
		case 1:
			w.Uint(uint64(r.Int(300)))
		case 2:
			w.Bool(r.Bool())
		case 3:
			w.Bytes(r.Bytes())
		case 4:
			w.String(r.String(40))
		case 5:
			w.Strings(r.Strings(20, 40))
		case 6:
			var two [2]byte
			r.Fixed(two[:])
			w.Bytes(two[:])
		case 7:
			w.Array(r.Array(20))
		case 8:
			w.Array(r.Struct(1) + 1)
		}
	}
	return w.Buf, r.Err()
}
