package checkpoint

import (
	"context"
	"math/rand/v2"
	"testing"
	"time"

	"github.com/ramdur/ramdur/internal/data/kv"
	"github.com/ramdur/ramdur/internal/data/units"
	"github.com/ramdur/ramdur/internal/sys/disk"
)

const loadBytes = 12 * units.MiB

// load stores loadBytes of values that do not compress, and returns the writes.
func (s *store) load(valueBytes int, deadline kv.Time) []kv.Write {
	noise := rand.NewChaCha8([32]byte{})
	writes := numbered(loadBytes/valueBytes, kv.Write{Deadline: deadline})
	for i := range writes {
		writes[i].Value = make([]byte, valueBytes)
		_, _ = noise.Read(writes[i].Value)
	}
	s.put(writes...)
	s.checkpoint()
	// In the lowest level, nothing but a compaction disturbs them.
	must(s.t, s.pebble.Compact(context.Background(), firstKey, endOfKeys, false))
	return writes
}

// fileBytes is the size of the database's files, as the file system has it.
func (s *store) fileBytes() (total int64) {
	dir := s.dir.Join(disk.DataDir)
	names, err := s.fs.List(dir)
	must(s.t, err)
	for _, name := range names {
		if info, err := s.fs.Stat(s.fs.PathJoin(dir, name)); err == nil {
			total += info.Size()
		}
	}
	return total
}

func TestAQuietStoreGivesSpaceBack(t *testing.T) {
	for name, c := range map[string]struct {
		valueBytes int
		deadline   kv.Time
		then       kv.Write
		restart    bool
	}{
		"small values":       {valueBytes: 300, then: kv.Write{Delete: true}},
		"large values":       {valueBytes: 100_000, then: kv.Write{Delete: true}},
		"overwritten values": {valueBytes: 2000, then: kv.Write{Value: []byte("short")}},
		"expired values":     {valueBytes: 400, deadline: 7, then: kv.Write{Delete: true}},
		"after a restart":    {valueBytes: 100_000, then: kv.Write{Delete: true}, restart: true},
	} {
		t.Run(name, func(t *testing.T) {
			t.Parallel()
			s := testStore(t)
			keys := len(s.load(c.valueBytes, c.deadline))
			s.advance(forgetHistory)
			s.put(numbered(keys, c.then)...)
			must(t, s.Collect(t.Context()))
			s.sweeps.restUntil = time.Now().Add(time.Hour) // as after the sweep of a large store
			s.advance(forgetHistory)
			if c.restart {
				s.collect()
				s.checkpoint()
				s.crash()
			}
			for deadline := time.Now().Add(30 * time.Second); s.fileBytes() > loadBytes/10; time.Sleep(10 * time.Millisecond) {
				if time.Now().After(deadline) {
					t.Fatalf("%d bytes of files are left", s.fileBytes())
				}
				s.put(kv.Write{Key: []byte("light"), Value: []byte("write")})
				s.advance(forgetHistory)
				must(t, s.Collect(t.Context()))
			}
		})
	}
}
