package checkpoint

import (
	"bytes"
	"context"
	"encoding/binary"
	"encoding/hex"
	"errors"
	"fmt"
	"math"
	"math/rand/v2"
	"slices"
	"sync"
	"testing"

	"github.com/ramdur/ramdur/internal/data/cluster"
	"github.com/ramdur/ramdur/internal/data/codec"
	"github.com/ramdur/ramdur/internal/data/kv"
	"github.com/ramdur/ramdur/internal/sys/disk"
)

func testStore(t testing.TB) *store {
	s := newStore(t)
	t.Cleanup(s.close)
	return s
}

// smallStore has a key of every kind.
func smallStore(t testing.TB) *store {
	s := testStore(t)
	s.put(kv.Write{Key: []byte("a\x00"), Value: []byte("1"), Deadline: 9}, kv.Write{Key: []byte("b"), Value: []byte("2")})
	s.put(kv.Write{Key: []byte("b"), Delete: true}, kv.Write{Key: []byte("c")})
	s.advance(func(at *cluster.Position) { at.Time = 5 }, kv.WindowChunk{Last: 2, Records: []byte("records")})
	return s
}

func numbered(n int, w kv.Write) []kv.Write {
	writes := make([]kv.Write, n)
	for i := range writes {
		w.Key = binary.BigEndian.AppendUint32(nil, uint32(i))
		writes[i] = w
	}
	return writes
}

func forgetHistory(at *cluster.Position) { at.Horizon, at.Floor = at.Version, at.Version }

func TestStoreFormat(t *testing.T) {
	const a1 = "64" + "6100ff0001" + "fffffffffffffffe" + "0000000000000009"
	want := []string{
		"63=" + hex.EncodeToString(codec.Marshal(&testConfig)),
		a1 + "=91c40131",
		"64" + "620001" + "fffffffffffffffd" + "0000000000000000=",
		"64" + "620001" + "fffffffffffffffe" + "0000000000000000=91c40132",
		"64" + "630001" + "fffffffffffffffd" + "0000000000000000=91c400",
		"70=9704010502000090",
		"77" + "0000000000000002=" + hex.EncodeToString([]byte("records")),
		"78" + "0000000000000009" + a1 + "=",
	}
	var got []string
	for r := codec.NewReader(slices.Concat(smallStore(t).export()...)); r.More(); {
		got = append(got, fmt.Sprintf("%x=%x", r.Bytes(), r.Bytes()))
	}
	if !slices.Equal(got, want) {
		t.Errorf("the store has\n%q, want\n%q", got, want)
	}
}

func TestReadStopsAtItsBudgetButAnswersSomething(t *testing.T) {
	s := testStore(t)
	writes := numbered(3, kv.Write{Value: make([]byte, 100)})
	s.put(writes...)
	for maxBytes, answered := range map[int]int{0: 1, 100: 1, 101: 2, 1000: 3} {
		items := make([]kv.Item, 3)
		must(t, s.Read(1, [][]byte{writes[0].Key, writes[1].Key, writes[2].Key}, items, maxBytes))
		for i, item := range items {
			if item.Answered() != (i < answered) {
				t.Errorf("with %d bytes, item %d has presence %d", maxBytes, i, item.Presence)
			}
		}
	}
}

func TestAPagePassesOverBoundedlyManyDeletes(t *testing.T) {
	s := testStore(t)
	writes := numbered(maxPageKeys+10, kv.Write{Delete: true})
	writes[0].Delete, writes[len(writes)-1].Delete = false, false
	s.put(writes...)
	for _, reverse := range []bool{false, true} {
		s.gaps.forget()
		if rows, pages := s.scanAll(1, kv.Scan{Limit: 10, Reverse: reverse}, math.MaxInt); len(rows) != 2 || pages != 2 {
			t.Errorf("reverse %v: %d rows in %d pages, want 2 in 2", reverse, len(rows), pages)
		}
	}
}

func TestCollectionGivesTheSpaceBack(t *testing.T) {
	s := testStore(t)
	value := make([]byte, 1000)
	_, _ = rand.NewChaCha8([32]byte{}).Read(value)
	const keys = 6000 // their removal takes several batches
	s.put(numbered(keys, kv.Write{Value: value, Deadline: 7})...)
	s.advance(func(*cluster.Position) {}, kv.WindowChunk{Last: 1, Records: value})
	s.checkpoint()
	s.put(numbered(keys, kv.Write{Delete: true})...)
	s.advance(forgetHistory)
	must(t, s.Collect(t.Context()))
	if got := s.census(); len(got) != 2 {
		t.Errorf("the store still has %v keys of each kind", got)
	}
	must(t, s.pebble.Compact(t.Context(), firstKey, endOfKeys, false))
	metrics := s.pebble.Metrics()
	if live := uint64(metrics.Total().TablesSize) + metrics.BlobFiles.LiveSize; live > keys*uint64(len(value))/100 {
		t.Errorf("%d bytes of files are left", live)
	}
}

func TestAnInterruptedSweepRevivesNothing(t *testing.T) {
	s := testStore(t)
	key := bytes.Repeat([]byte("k"), kv.MaxKeyBytes) // few of its deletions fit in a batch
	const versions = 1500
	for range versions {
		s.put(kv.Write{Key: key, Value: []byte("v")})
	}
	s.put(kv.Write{Key: key, Delete: true})
	s.advance(forgetHistory)
	ctx, cancel := context.WithCancel(t.Context())
	cancel()
	if err, left := s.Collect(ctx), s.census()['d']; !errors.Is(err, context.Canceled) || left < 2 || left > versions {
		t.Fatalf("the sweep left %d rows, with %v; want it stopped partway", left, err)
	}
	if rows, _ := s.scanAll(versions+1, kv.Scan{Limit: 1}, 1); len(rows) > 0 {
		t.Errorf("version %d came back to life", rows[0].Version)
	}
	if must(t, s.Collect(t.Context())); s.census()['d'] > 0 {
		t.Error("the next sweep did not finish the work")
	}
}

func TestASweepDoesNotTouchWhatWasInstalledMeanwhile(t *testing.T) {
	s := smallStore(t)
	withHistory := s.export()
	s.advance(forgetHistory)
	s.withView(func(view *View) {
		must(t, s.install(withHistory))
		if _, err := view.sweep(t.Context(), firstRow, 2); !errors.Is(err, errReplaced) {
			t.Errorf("the sweep ended with %v", err)
		}
	})
	if !slices.EqualFunc(s.export(), withHistory, bytes.Equal) {
		t.Error("the installed contents were changed")
	}
}

func TestReadsAreRightOrTooOldDuringWritesAndSweeps(t *testing.T) {
	s := testStore(t)
	key := []byte("k")
	ctx, cancel := context.WithCancel(t.Context())
	var others sync.WaitGroup
	defer others.Wait()
	defer cancel()
	others.Go(func() {
		for ctx.Err() == nil {
			s.sweeps = sweeps{}
			if err := s.Collect(context.Background()); err != nil {
				t.Error(err)
			}
		}
	})
	others.Go(func() {
		for items := make([]kv.Item, 1); ctx.Err() == nil; {
			snapshot := s.Position().Horizon
			err := s.Read(snapshot, [][]byte{key}, items, 1)
			if !errors.Is(err, kv.ErrTooOld) && (err != nil || items[0].From != snapshot || items[0].Until != snapshot || (items[0].Presence == kv.Present) != (snapshot%3 != 0)) {
				t.Errorf("at %d: %+v, %v", snapshot, items[0], err)
				return
			}
		}
	})
	for range 5000 {
		s.advance(func(at *cluster.Position) {
			at.Horizon, at.Version = at.Version, at.Version+1
			s.Write(at.Version, []kv.Write{{Key: key, Delete: at.Version%3 == 0}})
		})
	}
}

func TestALargeTransferAndBackupComeInBoundedPieces(t *testing.T) {
	s, other, restored := testStore(t), smallStore(t), blankStore(t)
	defer restored.close()
	const valueBytes = 100_000
	writes := numbered(tableBytes/valueBytes+10, kv.Write{Value: make([]byte, valueBytes)})
	s.put(writes...)
	chunks := s.export()
	for _, chunk := range chunks {
		if len(chunk) > chunkBytes+2*valueBytes {
			t.Fatalf("a chunk of %d bytes", len(chunk))
		}
	}
	must(t, other.install(chunks))
	restored.restore(other.backup(kv.Range{}))
	rows, _ := restored.scanAll(1, kv.Scan{Limit: 100}, math.MaxInt)
	if !slices.EqualFunc(rows, writes, func(row kv.Row, w kv.Write) bool {
		return bytes.Equal(row.Key, w.Key) && bytes.Equal(row.Value, w.Value)
	}) {
		t.Errorf("%d rows arrived, which are not the %d written", len(rows), len(writes))
	}
}

func pair(key string, value []byte) []byte {
	w := codec.NewWriter(nil)
	w.Bytes([]byte(key))
	w.Bytes(value)
	return w.Buf
}

func TestABadTransferChangesNothing(t *testing.T) {
	s := smallStore(t)
	before := s.export()
	config, position := pair("c", codec.Marshal(&testConfig)), pair("p", codec.Marshal(s.Position()))
	row := string(appendRowKey(nil, []byte("k"), 1, 0))
	for name, chunks := range map[string][][]byte{
		"nothing":            nil,
		"no position":        {config},
		"no configuration":   {position},
		"a damaged position": {config, pair("p", []byte{0x90})},
		"out of order":       {position, config},
		"a repeat":           {config, position, position},
		"cut short":          {config, position[:len(position)-1]},
		"a short row":        {config, pair(row[:10], nil), position},
		"a damaged value":    {config, pair(row, []byte{0x90}), position},
		"a short deadline":   {config, position, pair("x"+row, nil)},
		"beyond the store":   {config, position, pair("z", nil)},
	} {
		if s.install(chunks) == nil {
			t.Errorf("%s: accepted", name)
		}
		if _, err := s.fs.Stat(s.dir.Join(disk.IncomingDir)); err == nil || !slices.EqualFunc(s.export(), before, bytes.Equal) {
			t.Fatalf("%s: the directory has changed", name)
		}
	}
}

// FuzzImport installs whatever Add accepts, and reads all of it in every way.
func FuzzImport(f *testing.F) {
	f.Add(slices.Concat(smallStore(f).export()...))
	f.Add(slices.Concat(testStore(f).export()...))
	f.Fuzz(func(t *testing.T, chunk []byte) {
		s := testStore(t)
		if s.install([][]byte{chunk}) != nil {
			return
		}
		var want []byte
		for r := codec.NewReader(chunk); r.More(); {
			want = append(want, pair(string(r.Bytes()), r.Bytes())...)
		}
		if got := slices.Concat(s.export()...); !bytes.Equal(got, want) {
			t.Fatalf("imported %x and exported %x", want, got)
		}
		at := s.Position()
		_, overdueErr := s.Overdue(nil, 100)
		_, forwardErr := s.Scan(at.Version, &kv.Scan{Limit: 100}, math.MaxInt)
		_, reverseErr := s.Scan(at.Version, &kv.Scan{Limit: 100, Reverse: true}, math.MaxInt)
		for _, err := range []error{overdueErr, forwardErr, reverseErr, s.Collect(t.Context())} {
			if err != nil && !errors.Is(err, kv.ErrTooOld) {
				t.Fatal(err)
			}
		}
	})
}
