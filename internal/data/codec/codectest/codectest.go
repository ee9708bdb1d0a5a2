// Package codectest holds a package's encodings to the rules that all of them
// share, given one sample of each type.
package codectest

import (
	"bytes"
	"encoding/hex"
	"reflect"
	"testing"

	"github.com/ramdur/ramdur/internal/data/codec"
)

// Message is a pointer to a structure that can be written and read.
type Message interface {
	codec.Encodable
	codec.Decodable
}

// Sample is a value with the bytes that it must always be encoded as.
type Sample struct {
	// Value should have every field set, each to something different.
	Value Message
	Hex   string
	// Closed says that the type refuses trailing fields instead of skipping them.
	Closed bool
	// Brief says that it leaves out optional fields, so a further one would not be unknown.
	Brief bool
}

func (s *Sample) blank() Message {
	return reflect.New(reflect.TypeOf(s.Value).Elem()).Interface().(Message)
}

// Check tests each sample's bytes, and what becomes of them when they are cut
// short or have grown.
func Check(t *testing.T, samples []Sample) {
	t.Helper()
	for _, s := range samples {
		t.Run(reflect.TypeOf(s.Value).Elem().Name(), s.check)
	}
}

func (s *Sample) check(t *testing.T) {
	data := codec.Marshal(s.Value)
	if got := hex.EncodeToString(data); got != s.Hex {
		t.Errorf("the format has changed: got %q, want %q", got, s.Hex)
	}
	got := s.blank()
	if err := codec.Unmarshal(data, got); err != nil || !reflect.DeepEqual(got, s.Value) {
		t.Errorf("decoded %+v, %v; want %+v", got, err, s.Value)
	}
	for n := range data {
		if codec.Unmarshal(data[:n], s.blank()) == nil {
			t.Errorf("the first %d of %d bytes were accepted", n, len(data))
		}
	}
	if codec.Unmarshal(append(data, 0), s.blank()) == nil {
		t.Error("a byte after the end was accepted")
	}

	got = s.blank()
	switch err := codec.Unmarshal(withNewField(data), got); {
	case s.Brief:
	case s.Closed && err == nil:
		t.Error("an unknown field was accepted")
	case !s.Closed && (err != nil || !reflect.DeepEqual(got, s.Value)):
		t.Errorf("with an unknown field, decoded %+v, %v; want %+v", got, err, s.Value)
	}
}

// withNewField returns a structure as a later release might write it.
func withNewField(data []byte) []byte {
	r, w := codec.NewReader(data), codec.NewWriter(nil)
	w.Array(r.Struct(0) + 1)
	w.Raw(r.Rest())
	w.Strings([]string{"new", "field"})
	return w.Buf
}

// Fuzz feeds arbitrary bytes to the decoder of every sample's type. Whatever is
// accepted must be one whole value, survive a round trip, and come out the same
// when it is decoded over an earlier value.
func Fuzz(f *testing.F, samples []Sample) {
	for i, s := range samples {
		f.Add(uint8(i), codec.Marshal(s.Value))
		f.Add(uint8(i), withNewField(codec.Marshal(s.Value)))
		f.Add(uint8(i), codec.Marshal(s.blank()))
	}
	f.Fuzz(func(t *testing.T, which uint8, data []byte) {
		s := samples[int(which)%len(samples)]
		first, second, reused := s.blank(), s.blank(), s.blank()
		if codec.Unmarshal(data, first) != nil {
			return
		}
		r := codec.NewReader(data)
		r.Skip(1)
		if err := r.Finish(); err != nil {
			t.Fatalf("%T accepted what cannot be skipped: %v", first, err)
		}
		want := codec.Marshal(first)
		if err := codec.Unmarshal(want, second); err != nil || !bytes.Equal(codec.Marshal(second), want) {
			t.Fatalf("%+v came back as %+v, %v", first, second, err)
		}
		for _, input := range [][]byte{codec.Marshal(s.Value), data} {
			if err := codec.Unmarshal(input, reused); err != nil {
				t.Fatalf("decoding into a used %T: %v", reused, err)
			}
		}
		if !bytes.Equal(codec.Marshal(reused), want) {
			t.Fatalf("decoded over an earlier value, %+v became %+v", first, reused)
		}
	})
}
