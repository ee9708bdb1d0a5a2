package certifier

import (
	"bytes"
	"encoding/binary"
	"encoding/hex"
	"fmt"
	"slices"
	"testing"
	"time"

	"github.com/ramdur/ramdur/internal/data/cluster"
	"github.com/ramdur/ramdur/internal/data/kv"
)

// put returns a transaction that writes key on top of everything that c has.
func put(c *Certifier, key string) *kv.Txn {
	txn := &kv.Txn{Snapshot: c.Version(), Writes: []kv.Write{{Key: []byte(key)}}}
	binary.BigEndian.PutUint64(txn.ID[:], uint64(c.Version()+1))
	return txn
}

func records(c *Certifier) (all []byte) {
	for _, chunk := range c.Chunks(c.Floor()) {
		all = append(all, chunk.Records...)
	}
	return all
}

func TestALoneClientsIncrementsNeverAbort(t *testing.T) {
	c := New(time.Second, 4096, 0)
	for want := kv.Version(1); want <= 1000; want++ {
		txn := put(c, "n")
		txn.Reads, txn.Ranges = []uint64{kv.HashString("n")}, []kv.Range{{}}
		if got := c.Certify(txn, 0); got != (kv.Verdict{Outcome: kv.Committed, Version: want}) {
			t.Fatalf("increment %d: %+v", want, got)
		}
		c.Expire(0)
	}
}

func TestRecordFormat(t *testing.T) {
	c := New(time.Second, 4096, 4)
	c.Certify(&kv.Txn{ID: kv.TxnID{1, 15: 2}, Snapshot: 4, Writes: []kv.Write{{Key: []byte("a"), Value: []byte("v")}, {Key: []byte("b")}}}, 300)
	if got, want := hex.EncodeToString(records(c)), "94"+"05"+"cd012c"+"c41001000000000000000000000000000002"+"92c40161c40162"; got != want {
		t.Errorf("the record is %s, want %s", got, want)
	}
}

// Where segments end decides verdicts, so it is part of the log format.
func TestSegmentEndsAreFixed(t *testing.T) {
	for _, bound := range []struct {
		maxAge   time.Duration
		maxBytes int
		want     []kv.Version
	}{
		{time.Hour, 16 * 3 * (72 + 32 + 1), []kv.Version{3, 6, 7}},
		{8 * 3, 1 << 20, []kv.Version{4, 7}},
	} {
		c := New(bound.maxAge, bound.maxBytes, 0)
		for now := range kv.Time(7) {
			c.Certify(put(c, "k"), now)
		}
		var got []kv.Version
		for _, chunk := range c.Chunks(0) {
			got = append(got, chunk.Last)
		}
		if !slices.Equal(got, bound.want) {
			t.Errorf("with %+v, segments end at %v", bound, got)
		}
	}
}

func TestALargeSegmentComesInBoundedChunksThatStayValid(t *testing.T) {
	const commits, keyBytes = 1500, 1000
	c, loaded := New(time.Hour, 1<<30, 0), New(time.Hour, 1<<30, 0)
	var early kv.WindowChunk
	for i := range commits {
		if c.Certify(put(c, fmt.Sprintf("%0*d", keyBytes, i)), 0); i == 10 {
			early = c.Chunk(0)
		}
	}
	for _, chunk := range append([]kv.WindowChunk{early}, c.Chunks(early.Last)...) {
		if err := loaded.Load(chunk.Records); err != nil || loaded.Version() != chunk.Last || len(chunk.Records) > chunkBytes+2*keyBytes {
			t.Fatalf("%d bytes up to version %d loaded up to %d, with %v", len(chunk.Records), chunk.Last, loaded.Version(), err)
		}
	}
	if loaded.Version() != commits || !bytes.Equal(records(loaded), records(c)) {
		t.Errorf("the loaded window differs; it ends at %d", loaded.Version())
	}
}

func TestLoadRefusesGapsRepeatsAndTruncation(t *testing.T) {
	c := New(time.Hour, 1<<20, 5)
	c.Certify(put(c, "a"), 0)
	whole := records(c)
	for name, err := range map[string]error{
		"a gap":        New(time.Hour, 1<<20, 4).Load(whole),
		"a repeat":     c.Load(whole),
		"a truncation": New(time.Hour, 1<<20, 5).Load(whole[:len(whole)-1]),
	} {
		if err == nil {
			t.Errorf("%s was accepted", name)
		}
	}
}

// fullWindow returns a window of the default size that is full of one-key commits.
func fullWindow() *Certifier {
	settings := cluster.DefaultSettings()
	c := New(settings.History, settings.WindowBytes, 0)
	// It ends with half of a segment, the mean size of the open one.
	for c.Floor() == 0 || c.segments[len(c.segments)-1].bytes < settings.WindowBytes/segmentsByBytes/2 {
		c.Certify(put(c, fmt.Sprintf("key%08x", uint32(c.Version())*2654435761)), 0)
		c.Expire(0)
	}
	return c
}

func TestFalsePositivesAreRareAndAbortNothing(t *testing.T) {
	c := fullWindow()
	txn, fooled := put(c, "k"), 0
	txn.Snapshot = c.Floor()
	for i := range 20_000 {
		hash := kv.HashString(fmt.Sprint("unwritten", i))
		txn.Reads = append(txn.Reads, hash)
		if c.probe.aim(hash); c.segments[0].mayHold(&c.probe) {
			fooled++
		}
	}
	if fooled == 0 || fooled > len(txn.Reads)/50 {
		t.Errorf("%d of %d unwritten keys pass a filter; want some, and under 2%%", fooled, len(txn.Reads))
	}
	if got := c.Certify(txn, 0); got.Outcome != kv.Committed {
		t.Errorf("got %+v", got)
	}
}

func FuzzLoad(f *testing.F) {
	seed := New(8, 4096, 0)
	for now, key := range []string{"a", "b\x00", "a", "c"} {
		seed.Certify(put(seed, key), kv.Time(now))
		f.Add(records(seed))
	}
	f.Fuzz(func(t *testing.T, data []byte) {
		var commits, keys int
		visitErr := Commits(data, func(_ kv.Version, written [][]byte) error {
			commits, keys = commits+1, keys+len(written)
			return nil
		})
		c, again := New(8, 4096, 0), New(8, 4096, 0)
		if c.Load(data) != nil {
			return
		}
		if visitErr != nil || c.Version() != kv.Version(commits) {
			t.Fatalf("loaded %d commits, but visited %d with %v", c.Version(), commits, visitErr)
		}
		if err := again.Load(records(c)); err != nil || again.Bytes() != c.Bytes() || !bytes.Equal(records(again), records(c)) {
			t.Fatalf("the window does not survive a round trip: %v", err)
		}
		scan := put(c, "k")
		scan.Snapshot, scan.Ranges = 0, []kv.Range{{}}
		if got := c.Certify(scan, 0); got.Outcome != kv.Duplicate && (got.Outcome == kv.Conflict) != (keys > 0) {
			t.Fatalf("a scan of everything, before %d writes, got %+v", keys, got)
		}
	})
}

// BenchmarkCertify certifies transactions that commit, against a full window.
func BenchmarkCertify(b *testing.B) {
	for _, read := range []struct {
		name   string
		keys   []uint64
		ranges []kv.Range
	}{
		{name: "keys", keys: []uint64{kv.HashString("x"), kv.HashString("y")}},
		{name: "range", ranges: []kv.Range{{Start: []byte("key8x"), End: []byte("key8y")}}},
	} {
		for _, snapshot := range []struct {
			name string
			of   func(*Certifier) kv.Version
		}{
			{"fresh", (*Certifier).Version},
			{"100_old", func(c *Certifier) kv.Version { return c.Version() - 100 }},
			{"window_old", (*Certifier).Floor},
		} {
			b.Run(read.name+"/"+snapshot.name, func(b *testing.B) {
				c := fullWindow()
				txn := put(c, "key00000000")
				txn.Reads, txn.Ranges = read.keys, read.ranges
				certify := func() {
					txn.Snapshot = snapshot.of(c)
					binary.BigEndian.PutUint64(txn.ID[:], uint64(c.Version()+1))
					hex.Encode(txn.Writes[0].Key[3:], txn.ID[4:8])
					if got := c.Certify(txn, 0); got.Outcome != kv.Committed {
						b.Fatalf("got %+v", got)
					}
					c.Expire(0)
				}
				certify() // the first range sorts the segments
				b.ReportAllocs()
				for b.Loop() {
					certify()
				}
			})
		}
	}
}
