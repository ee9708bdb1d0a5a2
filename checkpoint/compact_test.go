package checkpoint

import (
	"errors"
	"math"
	"slices"
	"testing"

	"github.com/ramdur/ramdur/internal/data/kv"
	"github.com/ramdur/ramdur/internal/data/units"
)

func TestCompactReturnsWithTheFilesDeleted(t *testing.T) {
	for _, valueBytes := range []int{400, 10_000} {
		s := testStore(t)
		var kept, deletes []kv.Write
		for i, w := range s.load(valueBytes, 7) {
			if i%4 == 0 { // less than Pebble would rewrite a blob file for
				deletes = append(deletes, kv.Write{Key: w.Key, Delete: true})
			} else {
				kept = append(kept, w)
			}
		}
		before := s.fileBytes()
		s.put(deletes...)
		s.advance(forgetHistory)
		collected := make(chan error)
		go func() { collected <- s.Collect(t.Context()) }()
		err := s.Compact(t.Context())
		after := s.fileBytes()
		must(t, errors.Join(err, <-collected))
		if after > before*8/10 || s.DiskBytes() > uint64(before*8/10) {
			t.Errorf("values of %d bytes: the files went from %d bytes to %d, and are said to have %d", valueBytes, before, after, s.DiskBytes())
		}
		rows, _ := s.scanAll(2, kv.Scan{Limit: 1000}, math.MaxInt)
		if !slices.EqualFunc(rows, kept, func(row kv.Row, w kv.Write) bool { return slices.Equal(row.Value, w.Value) }) {
			t.Errorf("%d rows are left, which are not the %d that were kept", len(rows), len(kept))
		}
	}
}

func TestASweepGoesOnFromPieceToPiece(t *testing.T) {
	s := testStore(t)
	const keys = pieceBytes/units.MiB/2 + 4
	for range 2 {
		s.put(numbered(keys, kv.Write{Value: make([]byte, units.MiB)})...)
	}
	s.advance(forgetHistory)
	if s.collect(); s.census()['d'] != keys {
		t.Errorf("%d rows are left of %d keys", s.census()['d'], keys)
	}
}

func TestABusyStoreLeavesCompactionToPebble(t *testing.T) {
	s := testStore(t)
	for range 3 {
		s.put(numbered(80, kv.Write{Value: make([]byte, 64*units.KiB)})...)
	}
	s.advance(forgetHistory)
	s.meter.since = s.meter.since.AddDate(1, 0, 0) // however slow the test is, no time has passed
	if s.collect(); !s.sweeps.untidy || s.census()['d'] != 80 {
		t.Errorf("the sweep left %d rows, and space to return: %t", s.census()['d'], s.sweeps.untidy)
	}
}

func TestUnflushedBytesFollowsTheMemtables(t *testing.T) {
	s := testStore(t)
	for range 2 {
		s.put(numbered(100, kv.Write{Value: make([]byte, 1000)})...)
		if got := s.UnflushedBytes(); got < 100_000 || got > 110_000 {
			t.Errorf("%d bytes are unflushed after writing 100,000", got)
		}
		if s.checkpoint(); s.UnflushedBytes() != 0 {
			t.Errorf("%d bytes are unflushed after a checkpoint", s.UnflushedBytes())
		}
	}
}
