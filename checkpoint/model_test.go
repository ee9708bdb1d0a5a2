package checkpoint

import (
	"bytes"
	"context"
	"errors"
	"fmt"
	"maps"
	"math"
	"reflect"
	"slices"
	"testing"

	"pgregory.net/rapid"

	"github.com/ramdur/ramdur/internal/data/cluster"
	"github.com/ramdur/ramdur/internal/data/kv"
)

// past is every version of every key, oldest first. A delete has no value.
type past map[string][]kv.Row

// seen returns the version of key that snapshot sees; the zero Row if there is none.
func (p past) seen(key string, snapshot kv.Version) (seen kv.Row) {
	for _, row := range p[key] {
		if row.Version <= snapshot {
			seen = row
		}
	}
	return seen
}

func (p past) live(snapshot kv.Version, keys kv.Range) (rows []kv.Row) {
	for _, key := range slices.Sorted(maps.Keys(p)) {
		if row := p.seen(key, snapshot); row.Value != nil && keys.Contains(row.Key) {
			rows = append(rows, row)
		}
	}
	return rows
}

// machine holds a store to a model that collects nothing. Its exported methods
// are the steps that rapid chooses from.
type machine struct {
	s      *store
	past   past
	at     cluster.Position
	window []kv.WindowChunk
	mark   DeadlineMark

	// held is a view that stays open through later steps, and must show heldAt.
	held   *View
	heldAt cluster.Position
	// old is an earlier Export, which is installed and then replaced.
	old [][]byte
}

var (
	// These bytes are those of the escapes, and their neighbours.
	keyBytes = rapid.SampledFrom([]byte{0, 0xff, 1, 2, 'a'})
	anyKey   = rapid.SliceOfN(keyBytes, 1, 3)
	anyRange = rapid.Custom(func(t *rapid.T) kv.Range {
		bound := rapid.SliceOfN(keyBytes, 0, 3)
		return kv.Range{Start: bound.Draw(t, "start"), End: bound.Draw(t, "end")}
	})
)

func (m *machine) advance(change func(*cluster.Position), window ...kv.WindowChunk) {
	m.at.Index++
	change(&m.at)
	m.s.advance(func(at *cluster.Position) { *at = m.at }, window...)
}

func (m *machine) write(writes []kv.Write) {
	version := m.at.Version + 1
	m.s.Write(version, writes)
	for _, w := range writes {
		m.past[string(w.Key)] = append(m.past[string(w.Key)], kv.Row{Key: w.Key, Value: w.Value, Version: version, Deadline: w.Deadline})
	}
	chunk := kv.WindowChunk{Last: version, Records: fmt.Append(nil, version)}
	m.window = append(m.window, chunk)
	m.advance(func(at *cluster.Position) { at.Version = version }, chunk)
}

func (m *machine) Write(t *rapid.T) {
	for range rapid.IntRange(1, 8).Draw(t, "txns") {
		var writes []kv.Write
		for _, key := range rapid.SliceOfNDistinct(anyKey, 1, 5, func(key []byte) string { return string(key) }).Draw(t, "keys") {
			w := kv.Write{Key: key, Delete: rapid.IntRange(0, 3).Draw(t, "delete") == 3}
			if !w.Delete {
				// From 512 bytes on, a value goes to a blob file.
				w.Value = bytes.Repeat([]byte{byte(m.at.Version)}, rapid.SampledFrom([]int{1, 0, 20, 509, 600, 20_000}).Draw(t, "size"))
				w.Deadline = rapid.SampledFrom([]kv.Time{0, 0, m.at.Time, m.at.Time + 3, m.at.Time + 300}).Draw(t, "deadline")
			}
			writes = append(writes, w)
		}
		m.write(writes)
	}
}

func drawVersion(t *rapid.T, from, to kv.Version) kv.Version {
	return from + kv.Version(rapid.Uint64Max(uint64(to-from)).Draw(t, "version"))
}

func (m *machine) PassTime(t *rapid.T) {
	m.advance(func(at *cluster.Position) {
		at.Time += kv.Time(rapid.IntRange(0, 200).Draw(t, "wait"))
		at.Horizon, at.Floor = drawVersion(t, at.Horizon, at.Version), drawVersion(t, at.Floor, at.Version)
	})
	m.window = slices.DeleteFunc(m.window, func(c kv.WindowChunk) bool { return c.Last <= m.at.Floor })
}

func (m *machine) Scan(t *rapid.T) {
	m.s.gaps.minSteps = rapid.SampledFrom([]uint64{0, 2, minGapSteps}).Draw(t, "minSteps")
	for range 8 {
		snapshot := m.at.Version
		if rapid.Bool().Draw(t, "old") {
			snapshot = drawVersion(t, m.at.Horizon, m.at.Version)
		}
		scan := kv.Scan{
			Range: anyRange.Draw(t, "range"), Limit: rapid.IntRange(1, 20).Draw(t, "limit"),
			Reverse: rapid.Bool().Draw(t, "reverse"), KeysOnly: rapid.Bool().Draw(t, "keysOnly"),
		}
		want := m.past.live(snapshot, scan.Range)
		if scan.Reverse {
			slices.Reverse(want)
		}
		for i := 0; scan.KeysOnly && i < len(want); i++ {
			want[i].Value = nil
		}
		if got, _ := m.s.scanAll(snapshot, scan, rapid.SampledFrom([]int{math.MaxInt, 700, 1, 0}).Draw(t, "maxBytes")); !slices.EqualFunc(got, want, sameRow) {
			t.Fatalf("%+v at %d gave %s, want %s", scan, snapshot, brief(got), brief(want))
		}
	}
}

func brief(rows []kv.Row) (text string) {
	for _, row := range rows {
		text += fmt.Sprintf("[%q v%d %dB t%d]", row.Key, row.Version, len(row.Value), row.Deadline)
	}
	return text
}

// Expire does what the leader does: it deletes what is overdue and keeps the mark.
func (m *machine) Expire(t *rapid.T) {
	for limit := rapid.IntRange(1, 10).Draw(t, "limit"); ; {
		found, err := m.s.Overdue(m.mark, limit)
		if must(t, err); found.Snapshot != m.at.Version || len(found.Keys) > limit {
			t.Fatalf("%d keys at version %d", len(found.Keys), found.Snapshot)
		}
		for _, key := range found.Keys {
			if row := m.past.seen(string(key), m.at.Version); row.Deadline == 0 || row.Deadline >= m.at.Time {
				t.Fatalf("%q, with deadline %d, is overdue at %d", key, row.Deadline, m.at.Time)
			}
			m.write([]kv.Write{{Key: key, Delete: true}})
		}
		if m.mark = found.Rest; found.Next != 0 && found.Next < m.at.Time {
			continue
		}
		for _, row := range m.past.live(m.at.Version, kv.Range{}) {
			if row.Deadline != 0 && (found.Next == 0 || row.Deadline < found.Next) {
				t.Fatalf("%q, with deadline %d, is left at %d; the next is said to be %d", row.Key, row.Deadline, m.at.Time, found.Next)
			}
		}
		return
	}
}

// Collect must leave exactly what some readable snapshot can see.
func (m *machine) Collect(t *rapid.T) {
	if rapid.IntRange(0, 3).Draw(t, "compact") == 3 && m.held == nil {
		must(t, m.s.Compact(context.Background()))
	} else {
		m.s.collect()
	}
	want := map[byte]int{'c': 1, 'p': 1, 'w': len(m.window)}
	for key, versions := range m.past {
		for _, row := range versions {
			if row.Version > m.at.Horizon || row.Value != nil && row.Version == m.past.seen(key, m.at.Horizon).Version {
				if want['d']++; row.Deadline != 0 {
					want['x']++
				}
			}
		}
	}
	maps.DeleteFunc(want, func(_ byte, n int) bool { return n == 0 })
	if got := m.s.census(); !maps.Equal(got, want) {
		t.Fatalf("the store has %v keys of each kind, want %v", got, want)
	}
}

func (m *machine) Flush(t *rapid.T) {
	if m.s.checkpoint(); rapid.Bool().Draw(t, "compact") {
		must(t, m.s.pebble.Compact(context.Background(), firstKey, endOfKeys, false))
	}
}

func (m *machine) Crash(t *rapid.T) {
	m.release(t)
	m.s.checkpoint()
	m.s.put(kv.Write{Key: []byte{0}, Value: []byte("never durable")})
	m.s.crash()
}

func (m *machine) Hold(t *rapid.T) {
	m.release(t)
	var err error
	m.held, err = m.s.View()
	must(t, err)
	m.heldAt, m.old = m.at, m.s.export()
}

func (m *machine) release(t *rapid.T) {
	if m.held != nil {
		must(t, m.held.Close())
		m.held = nil
	}
}

// Transfer replaces the store's contents, or moves them to a new store.
func (m *machine) Transfer(t *rapid.T) {
	chunks := m.s.export()
	if rapid.IntRange(0, 2).Draw(t, "elsewhere") == 2 {
		m.release(t)
		m.s.close()
		m.s = blankStore(t)
	}
	if m.old != nil {
		must(t, m.s.install(m.old))
	}
	must(t, m.s.install(chunks))
	if m.held == nil {
		m.s.crash() // an installation needs no checkpoint
	}
}

func (m *machine) BackUp(t *rapid.T) {
	keys := anyRange.Draw(t, "range")
	restored := blankStore(t)
	defer restored.close()
	restored.restore(m.s.backup(keys))
	want := slices.DeleteFunc(m.past.live(m.at.Version, keys), func(row kv.Row) bool { return row.Deadline.Before(m.at.Time) })
	if got, _ := restored.scanAll(m.at.Version, kv.Scan{Limit: 1000}, math.MaxInt); !slices.EqualFunc(got, want, sameRow) {
		t.Fatalf("restored %s, want %s", brief(got), brief(want))
	}
	var next kv.Time
	for _, row := range want {
		next = next.Sooner(row.Deadline)
	}
	if found, err := restored.Overdue(nil, 1000); err != nil || len(found.Keys) > 0 || found.Next != next {
		t.Fatalf("after the restore %+v is overdue (%v); the next deadline is %d", found, err, next)
	}
}

// Check runs after every step.
func (m *machine) Check(t *rapid.T) {
	m.checkReads(t, drawVersion(t, m.at.Horizon, m.at.Version))
	m.s.withView(func(view *View) {
		m.checkView(t, view, &m.at)
		window := m.window
		must(t, view.Window(func(records []byte) error {
			if len(window) == 0 || !bytes.Equal(records, window[0].Records) {
				return fmt.Errorf("the window has %s, with its floor at %d", records, m.at.Floor)
			}
			window = window[1:]
			return nil
		}))
		if len(window) > 0 {
			t.Fatalf("the window lacks version %d", window[0].Last)
		}
	})
	if m.held != nil {
		m.checkView(t, m.held, &m.heldAt)
	}
}

func (m *machine) checkReads(t *rapid.T, snapshot kv.Version) {
	keys := [][]byte{anyKey.Draw(t, "key")}
	for _, key := range slices.Sorted(maps.Keys(m.past)) {
		keys = append(keys, []byte(key))
	}
	items := make([]kv.Item, len(keys))
	must(t, m.s.Read(snapshot, keys, items, math.MaxInt))
	for i, got := range items {
		row := m.past.seen(string(keys[i]), snapshot)
		want := kv.Item{Presence: kv.Present, Value: row.Value, From: row.Version, Until: m.at.Version, Newest: true, Deadline: row.Deadline}
		versions := m.past[string(keys[i])]
		if next := slices.IndexFunc(versions, func(row kv.Row) bool { return row.Version > snapshot }); next >= 0 {
			want.Until, want.Newest = versions[next].Version-1, false
		}
		if row.Value == nil {
			// Once the delete is collected, absence is known only from the horizon.
			if want.Presence = kv.Absent; got.From == m.at.Horizon {
				want.From = max(want.From, m.at.Horizon)
			}
		}
		if !reflect.DeepEqual(got, want) {
			t.Fatalf("%q at %d is %.20v, want %.20v", keys[i], snapshot, got, want)
		}
	}
	if err := m.s.Read(m.at.Horizon-1, keys, items, 1); m.at.Horizon > 0 && !errors.Is(err, kv.ErrTooOld) {
		t.Fatalf("a read behind the horizon: %v", err)
	}
	if err := m.s.Read(m.at.Version+1, keys, items, 1); err == nil || errors.Is(err, kv.ErrTooOld) {
		t.Fatalf("a read of the future: %v", err)
	}
}

func (m *machine) checkView(t *rapid.T, view *View, at *cluster.Position) {
	if want := (cluster.State{Position: *at, Config: testConfig}); !reflect.DeepEqual(view.State, want) {
		t.Fatalf("the state is %+v, want %+v", view.State, want)
	}
	snapshot, keys, unwanted := drawVersion(t, at.Horizon, at.Version), anyRange.Draw(t, "range"), keyBytes.Draw(t, "unwanted")
	var got []kv.Row
	must(t, view.Rows(context.Background(), snapshot, keys, func(key []byte) bool { return key[len(key)-1] != unwanted }, collectRows(&got)))
	want := slices.DeleteFunc(m.past.live(snapshot, keys), func(row kv.Row) bool { return row.Key[len(row.Key)-1] == unwanted })
	if !slices.EqualFunc(got, want, sameRow) {
		t.Fatalf("the rows at %d are %s, want %s", snapshot, brief(got), brief(want))
	}
	if err := view.Rows(context.Background(), at.Horizon-1, keys, nil, collectRows(&got)); at.Horizon > 0 && !errors.Is(err, kv.ErrTooOld) {
		t.Fatalf("rows behind the horizon: %v", err)
	}
}

func TestAgainstAModel(t *testing.T) {
	rapid.Check(t, func(t *rapid.T) {
		m := &machine{s: newStore(t), past: past{}}
		defer func() {
			m.release(t)
			m.s.close()
		}()
		m.at = *m.s.Position()
		// The versions start where their encoding is about to carry.
		start := rapid.SampledFrom([]kv.Version{0, 250, 1<<32 - 5}).Draw(t, "start")
		m.advance(func(at *cluster.Position) { at.Version, at.Floor, at.Horizon = start, start, start })
		m.Write(t)
		t.Repeat(rapid.StateMachineActions(m))
	})
}
