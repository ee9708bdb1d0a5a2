package mvstore

import (
	"encoding/binary"
	"sync"
	"sync/atomic"
	"testing"

	"github.com/ramdur/ramdur/internal/data/kv"
)

// Version v writes key v%raceKeys, so a reader can work out any answer by itself.
const raceKeys = 8

func raceWrite(v kv.Version) kv.Write {
	w := kv.Write{Key: []byte{byte(v % raceKeys)}, Delete: v%3 == 0}
	if !w.Delete {
		w.Value = binary.BigEndian.AppendUint64(nil, uint64(v))
	}
	return w
}

// lastWrite needs a snapshot of at least raceKeys.
func lastWrite(key, snapshot kv.Version) kv.Version { return snapshot - (snapshot-key)%raceKeys }

func TestReadersRaceWithTheWriter(t *testing.T) {
	const readers, leastVersions, leastAnswers = 3, 20_000, 20_000
	s := New(1, noPins)
	var applied, answers atomic.Uint64
	var done atomic.Bool
	applied.Store(4 * raceKeys)

	var wg sync.WaitGroup
	for range readers {
		wg.Go(func() {
			for n := kv.Version(0); !done.Load(); n++ {
				now := kv.Version(applied.Load())
				key, snapshot := n%raceKeys, now-n%(2*raceKeys+1)
				s.Prefetch([][]byte{{byte(key)}, []byte("not held")}, func([]byte) int { return 0 })
				item, at := s.Read(0, []byte{byte(key)}, snapshot, now), lastWrite(key, snapshot)
				if !item.Answered() {
					continue
				}
				want := raceWrite(at)
				if (item.Presence == kv.Absent) != want.Delete || string(item.Value) != string(want.Value) ||
					item.From < at || item.From > snapshot || item.Until < snapshot || item.Until >= at+raceKeys {
					t.Errorf("key %d at %d is %+v; it was written at %d", key, snapshot, item, at)
					return
				}
				answers.Add(1)
			}
		})
	}

	// fill inserts every key as it is now, as fetches or a load would.
	fill := func(now kv.Version) {
		for key := range kv.Version(raceKeys) {
			v := version{value: raceWrite(lastWrite(key, now)).Value, at: lastWrite(key, now)}
			s.Insert(0, []byte{byte(key)}, new(v.item(now, true)))
		}
	}
	for v := kv.Version(applied.Load()) + 1; (v < leastVersions || answers.Load() < leastAnswers) && !t.Failed(); v++ {
		if w := raceWrite(v); s.Mode(0) != Cached || s.Holds(0, w.Key) {
			s.Append(0, &w, v)
		}
		applied.Store(uint64(v))
		s.Collect(v-v%raceKeys, 0)
		switch v % 100 {
		case 0:
			s.SetMode(0, Cached, 0)
		case 10, 30:
			s.Evict(s.Usage().Bytes() / 2)
		case 20:
			fill(v)
		case 40:
			s.SetMode(0, Loading, 0)
		case 50:
			fill(v)
			s.SetMode(0, Whole, v)
		}
	}
	done.Store(true)
	wg.Wait()
}
