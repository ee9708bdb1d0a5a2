package gocodec

import (
	"bytes"
	"errors"
	"reflect"
	"strings"
	"testing"
	"time"
)

type tree struct {
	Name     string
	hidden   int8
	Raw      []byte
	Scores   map[string]float64
	Children []*tree
	Pair     [2]uint16
	Empty    []struct{}
}

type stamped struct {
	time.Time
	Note string
}

var sample = tree{
	Name: "root", hidden: -3, Raw: []byte{}, Scores: map[string]float64{"a": 1.5, "b": -2, "c": 0, "d": 4},
	Children: []*tree{nil, {Name: "leaf"}}, Pair: [2]uint16{1, 65535}, Empty: make([]struct{}, 2),
}

func roundTrip[T any](t *testing.T, value T) {
	t.Helper()
	c, err := For[T]()
	if err != nil {
		t.Fatal(err)
	}
	raw, _ := c.Encode(value)
	for range 20 {
		if again, err := c.Encode(value); err != nil || !bytes.Equal(again, raw) {
			t.Fatalf("%+v is %x, and then %x (%v)", value, raw, again, err)
		}
	}
	got, err := c.Decode(raw)
	if clear(raw); err != nil || !reflect.DeepEqual(got, value) {
		t.Errorf("%+v came back as %+v (%v)", value, got, err)
	}
}

func TestEqualValuesHaveEqualBytesAndComeBackWhole(t *testing.T) {
	roundTrip(t, sample)
	roundTrip(t, stamped{time.Unix(5, 6).UTC(), "kept"})
	roundTrip(t, struct{}{})
	roundTrip(t, []string(nil))
	roundTrip(t, complex(1, -1))
}

func TestWhatIsNotDataIsRefused(t *testing.T) {
	if _, err := For[map[string][]struct{ E error }](); err == nil || !strings.Contains(err.Error(), "type error") {
		t.Errorf("an interface gives %v", err)
	}
	c, _ := For[*tree]()
	loop := new(tree)
	loop.Children = []*tree{loop}
	if _, err := c.Encode(loop); !errors.Is(err, errTooDeep) {
		t.Errorf("a cycle gives %v", err)
	}
}

func FuzzDecode(f *testing.F) {
	c, _ := For[tree]()
	seed, _ := c.Encode(sample)
	f.Add(seed)
	f.Fuzz(func(t *testing.T, raw []byte) {
		value, err := c.Decode(raw)
		if err != nil {
			return
		}
		first, _ := c.Encode(value)
		value, err = c.Decode(first)
		if second, _ := c.Encode(value); err != nil || !bytes.Equal(first, second) {
			t.Fatalf("%x came back as %x (%v)", first, second, err)
		}
	})
}
