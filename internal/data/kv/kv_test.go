package kv

import (
	"encoding/binary"
	"errors"
	"math"
	"slices"
	"strings"
	"testing"

	"pgregory.net/rapid"

	"github.com/ramdur/ramdur/internal/data/codec"
)

func manyWrites(n, valueBytes int) []Write {
	writes, value := make([]Write, n), make([]byte, valueBytes)
	for i := range writes {
		writes[i] = Write{Key: binary.BigEndian.AppendUint32(nil, uint32(i)), Value: value}
	}
	return writes
}

func TestTxnsAtTheLimitsAreAccepted(t *testing.T) {
	longest := make([]byte, MaxKeyBytes)
	for name, txn := range map[string]Txn{
		"key and value": {Writes: []Write{{Key: longest, Value: make([]byte, MaxValueBytes), TTL: MaxTTL}}},
		"keys":          {Reads: make([]uint64, MaxTxnKeys), Writes: manyWrites(MaxTxnKeys, 0)},
		"bytes":         {Writes: manyWrites(4, MaxValueBytes-4)},
		"bound":         {Writes: manyWrites(1, 0), Ranges: []Range{{End: Successor(longest)}}},
	} {
		if err := codec.Unmarshal(codec.Marshal(&txn), new(Txn)); err != nil {
			t.Errorf("%s: %v", name, err)
		}
	}
}

func TestBadTxnsAreRefused(t *testing.T) {
	a, b, c := []byte("a"), []byte("b"), []byte("c")
	one := []Write{{Key: a}}
	for _, bad := range []struct {
		txn  Txn
		is   error
		text string
	}{
		{Txn{}, codec.ErrMalformed, "without writes"},
		{Txn{Writes: []Write{{}}}, ErrEmptyKey, "key is empty"},
		{Txn{Writes: []Write{{Key: make([]byte, MaxKeyBytes+1)}}}, ErrTooLarge, "key is 4097 bytes; the limit is 4 KiB"},
		{Txn{Writes: manyWrites(1, MaxValueBytes+1)}, ErrTooLarge, "value is 4194305 bytes; the limit is 4 MiB"},
		{Txn{Writes: manyWrites(1, 5<<20)}, ErrTooLarge, "value is 5 MiB; the limit is 4 MiB"},
		{Txn{Writes: manyWrites(4, MaxValueBytes-3)}, ErrTooLarge, "transaction is 16777220 bytes; the limit is 16 MiB"},
		{Txn{Writes: manyWrites(MaxTxnKeys+1, 0)}, ErrTooLarge, "100001 keys; the limit is 100000"},
		{Txn{Writes: one, Reads: make([]uint64, MaxTxnKeys), Ranges: []Range{{}}}, ErrTooLarge, "100001 keys"},
		{Txn{Writes: one, Ranges: []Range{{End: make([]byte, MaxKeyBytes+2)}}}, ErrTooLarge, "key is"},
		{Txn{Writes: []Write{{Key: b}, {Key: a}}}, codec.ErrMalformed, "ascending key order"},
		{Txn{Writes: []Write{{Key: a}, {Key: a}}}, codec.ErrMalformed, "ascending key order"},
		{Txn{Writes: []Write{{Key: a, Value: b, Delete: true}}}, codec.ErrMalformed, "a delete with"},
		{Txn{Writes: []Write{{Key: a, TTL: 1, Delete: true}}}, codec.ErrMalformed, "a delete with"},
		{Txn{Writes: []Write{{Key: a, TTL: MaxTTL + 1}}}, codec.ErrMalformed, "a TTL"},
		{Txn{Writes: []Write{{Key: a, TTL: 1, Deadline: 1}}}, codec.ErrMalformed, "a TTL"},
		{Txn{Writes: []Write{{Key: a, Deadline: -1}}}, codec.ErrMalformed, "a time past"},
		{Txn{Writes: one, Ranges: []Range{{b, b}}}, codec.ErrMalformed, "ranges are not"},
		{Txn{Writes: one, Ranges: []Range{{a, c}, {b, nil}}}, codec.ErrMalformed, "ranges are not"},
		{Txn{Writes: one, Ranges: []Range{{a, nil}, {b, c}}}, codec.ErrMalformed, "ranges are not"},
	} {
		if err := codec.Unmarshal(codec.Marshal(&bad.txn), new(Txn)); !errors.Is(err, bad.is) || !strings.Contains(err.Error(), bad.text) {
			t.Errorf("got %v; want %v with %q", err, bad.is, bad.text)
		}
	}
}

func TestResolve(t *testing.T) {
	for _, c := range []struct {
		write     Write
		now, want Time
	}{
		{Write{}, 100, 0},
		{Write{TTL: 5}, 100, 105},
		{Write{Deadline: 200}, 100, 200},
		{Write{Deadline: 100}, 100, 100},
		{Write{TTL: MaxTTL}, math.MaxInt64 - 1, math.MaxInt64},
	} {
		got := c.write
		if got.Resolve(c.now); got.Deadline != c.want || got.TTL != 0 {
			t.Errorf("%+v at %d became %+v, want deadline %d", c.write, c.now, got, c.want)
		}
	}
	late := Write{Key: []byte("k"), Value: []byte("v"), Deadline: 99}
	if late.Resolve(100); !late.Delete || late.Value != nil || late.Deadline != 0 || string(late.Key) != "k" {
		t.Errorf("a write past its deadline became %+v, want a delete", late)
	}
}

func TestMergeRangesKeepsTheKeysAndCanBeCommitted(t *testing.T) {
	key := rapid.SliceOfN(rapid.SampledFrom([]byte{0, 'a', 0xff}), 0, 2)
	rapid.Check(t, func(t *rapid.T) {
		ranges := rapid.SliceOfN(rapid.Custom(func(t *rapid.T) Range {
			return Range{key.Draw(t, "start"), key.Draw(t, "end")}
		}), 0, 6).Draw(t, "ranges")
		merged := MergeRanges(slices.Clone(ranges))
		if err := codec.Unmarshal(codec.Marshal(&Txn{Writes: manyWrites(1, 0), Ranges: merged}), new(Txn)); err != nil {
			t.Fatalf("%q: %v", merged, err)
		}
		// Two sets of ranges that differ do so at one of their bounds.
		for _, r := range ranges {
			for _, probe := range [][]byte{r.Start, r.End} {
				holds := func(r Range) bool { return r.Contains(probe) }
				if slices.ContainsFunc(ranges, holds) != slices.ContainsFunc(merged, holds) {
					t.Fatalf("%q differs at %q", merged, probe)
				}
			}
		}
	})
}
