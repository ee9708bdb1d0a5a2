package kv

import (
	"bytes"
	"testing"
	"time"

	"github.com/ramdur/ramdur/internal/data/codec"
	"github.com/ramdur/ramdur/internal/data/codec/codectest"
)

// watchedWrite reads a write as a watch does, which skips unknown fields.
type watchedWrite struct{ Write }

func (w *watchedWrite) Decode(r *codec.Reader) { r.Skip(w.Read(r)) }

var samples = []codectest.Sample{
	{Value: &Item{Presence: Present, Value: []byte("v"), From: 2, Until: 300, Newest: true, Deadline: 5}, Hex: "9601c4017602cd012cc305"},
	{Value: &Row{Key: []byte("k"), Value: []byte("v"), Version: 3, Deadline: 4}, Hex: "94c4016bc401760304"},
	{Value: &Range{Start: []byte("a"), End: []byte("b")}, Closed: true, Hex: "92c40161c40162"},
	{
		Value: &Chain{Head: Trial{Txn{Snapshot: 1, Expires: 2}}, Links: []Trial{{Txn{Snapshot: 3}}}}, Closed: true,
		Hex: "9297c410000000000000000000000000000000000190909090029195c4100000000000000000000000000000000003909090",
	},
	{
		Value: &Turn{Ticket: TxnID{1}, Key: 2, Lease: 3, Reads: ReadSet{Hashes: []uint64{4}}}, Closed: true,
		Hex: "95c410010000000000000000000000000000000203910490",
	},
	{Value: &Verdict{Outcome: Conflict, Version: 7, Key: 1 << 63}, Hex: "930207cf8000000000000000"},
	{Value: &watchedWrite{Write{Key: []byte("k"), Value: []byte("v"), Deadline: 9}}, Hex: "95c4016bc40176c20009"},
	{
		Value: &Txn{
			ID: TxnID{1, 15: 2}, Snapshot: 3, Reads: []uint64{4, 1 << 40},
			Writes: []Write{
				{Key: []byte("a"), Value: []byte("1"), TTL: time.Second},
				{Key: []byte("b"), Value: []byte{}, Delete: true},
			},
			Ranges: []Range{{Start: []byte{}, End: []byte("c")}, {Start: []byte("d"), End: []byte{}}},
		},
		Closed: true,
		Hex:    "95c41001000000000000000000000000000002039204cf00000100000000009295c40161c40131c2ce3b9aca000095c40162c400c300009292c400c4016392c40164c400",
	},
}

func TestFormats(t *testing.T) { codectest.Check(t, samples) }

func FuzzDecode(f *testing.F) { codectest.Fuzz(f, samples) }

// The values are the reference C library's. The lengths reach each of the
// algorithms that XXH3 chooses between.
func TestHashIsFixed(t *testing.T) {
	for size, want := range map[int]uint64{
		1:    0xe6c632b61e964e1f,
		3:    0x78af5f94892f3950,
		8:    0x2011b65e96a8e7ec,
		16:   0x2a1a049718c247e3,
		128:  0x9111c30f0ed21eae,
		240:  0x0804582ea7894a00,
		4096: 0xbe49049834a57c1f,
	} {
		key := bytes.Repeat([]byte("abcdefg"), size)[:size]
		if Hash(key) != want || HashString(string(key)) != want {
			t.Errorf("%d bytes hash to %#x and %#x, want %#x", size, Hash(key), HashString(string(key)), want)
		}
	}
}

func TestNumbersOnTheWireAreFixed(t *testing.T) {
	got := []byte{byte(Unanswered), byte(Present), byte(Absent), byte(NotHeld), byte(Committed), byte(Duplicate), byte(Conflict), byte(TooOld)}
	if want := []byte{0, 1, 2, 3, 0, 1, 2, 3}; !bytes.Equal(got, want) {
		t.Errorf("presences and outcomes are %v, want %v", got, want)
	}
}

// Nodes of different releases compare their sums of these.
func TestChecksumIsFixed(t *testing.T) {
	row := Row{Key: []byte("key"), Value: []byte("value"), Version: 3, Deadline: 4}
	if got, want := row.Checksum(), uint64(0xac5768d2468a8ac0); got != want {
		t.Errorf("the checksum is %#x, want %#x", got, want)
	}
}
