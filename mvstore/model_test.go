package mvstore

import (
	"bytes"
	"fmt"
	"math"
	"reflect"
	"slices"
	"testing"

	"pgregory.net/rapid"

	"github.com/ramdur/ramdur/internal/data/kv"
)

const modelPartitions = 2

var modelKeys = []string{"a", "bb", "ccc", "dddd", "eeeee"}

func partitionOf(key string) int { return len(key) % modelPartitions }

// model drives a store as a vnode would. It keeps every write ever made, and for
// each key the run of them that the store should hold.
type model struct {
	store   *Store
	applied kv.Version
	history map[string][]version // starts with an absence at version 0
	runs    map[string]*run
	pins    map[string]bool
	modes   [modelPartitions]Mode
	floors  [modelPartitions]kv.Version
	loadAt  [modelPartitions]kv.Version
}

type run struct {
	versions []version
	born     bool
}

func newModel() *model {
	m := &model{history: map[string][]version{}, runs: map[string]*run{}, pins: map[string]bool{}}
	m.store = New(modelPartitions, func(key string) bool { return m.pins[key] })
	for _, key := range modelKeys {
		m.history[key] = []version{{}}
	}
	return m
}

func last(versions []version) version { return versions[len(versions)-1] }

// visible returns the index of the version that snapshot sees, or -1.
func visible(versions []version, snapshot kv.Version) int {
	i := len(versions) - 1
	for i >= 0 && versions[i].at > snapshot {
		i--
	}
	return i
}

func (m *model) Write(t *rapid.T) {
	m.applied++
	for _, key := range rapid.SliceOfNDistinct(rapid.SampledFrom(modelKeys), 1, 3, rapid.ID).Draw(t, "keys") {
		w, v := kv.Write{Key: []byte(key), Delete: true}, version{at: m.applied}
		if size := rapid.IntRange(-20, 70).Draw(t, "size"); size >= 0 {
			w = kv.Write{Key: w.Key, Value: bytes.Repeat([]byte{byte(m.applied)}, size), Deadline: kv.Time(rapid.IntRange(0, 3).Draw(t, "deadline"))}
			v.value, v.deadline = append([]byte{}, w.Value...), w.Deadline
		}
		m.history[key] = append(m.history[key], v)
		p := partitionOf(key)
		if m.runs[key] == nil {
			if m.modes[p] == Cached && !m.pins[key] {
				continue
			}
			m.runs[key] = &run{born: m.modes[p] == Whole}
		}
		m.runs[key].versions = append(m.runs[key].versions, v)
		m.store.Append(p, &w, m.applied)
		clear(w.Key) // the store must have its own copies
		clear(w.Value)
	}
}

func (m *model) Fetch(t *rapid.T) {
	key := rapid.SampledFrom(modelKeys).Draw(t, "key")
	v := last(m.history[key])
	if v.value == nil { // a server may know of an absence only from some later version on
		v.at += kv.Version(rapid.IntRange(0, int(m.applied-v.at)).Draw(t, "later"))
	}
	m.insert(key, v)
}

func (m *model) insert(key string, v version) {
	item := kv.Item{Presence: kv.Present, Value: bytes.Clone(v.value), From: v.at, Deadline: v.deadline}
	if v.value == nil {
		item.Presence = kv.Absent
	}
	m.store.Insert(partitionOf(key), []byte(key), &item)
	clear(item.Value)
	if m.runs[key] == nil && m.modes[partitionOf(key)] != Whole {
		m.runs[key] = &run{versions: []version{v}}
	}
}

func (m *model) Pin(t *rapid.T) {
	key := rapid.SampledFrom(modelKeys).Draw(t, "key")
	m.pins[key] = !m.pins[key]
}

func (m *model) Move(t *rapid.T) {
	p := rapid.IntRange(0, modelPartitions-1).Draw(t, "partition")
	switch {
	case m.modes[p] == Cached:
		m.loadAt[p] = m.applied
		m.setMode(p, Loading, 0)
	case m.modes[p] == Loading && rapid.IntRange(0, 3).Draw(t, "failure") < 3:
		for _, key := range modelKeys {
			if row := m.history[key][visible(m.history[key], m.loadAt[p])]; partitionOf(key) == p && row.value != nil {
				m.insert(key, row)
			}
		}
		m.setMode(p, Whole, m.loadAt[p])
	default:
		m.setMode(p, Cached, 0)
	}
}

func (m *model) setMode(p int, mode Mode, since kv.Version) {
	m.store.SetMode(p, mode, since)
	m.modes[p], m.floors[p] = mode, max(m.floors[p], since)
}

// Collect lets the store choose how far to go, and holds it to Rule 4. Given the
// newest horizon and nothing to keep, it has no choice.
func (m *model) Collect(t *rapid.T) {
	horizon := m.applied - kv.Version(rapid.IntRange(0, int(m.applied)).Draw(t, "age"))
	keep := rapid.SampledFrom([]int{0, 0, 150, 400}).Draw(t, "keep")
	before := m.usage().OldBytes
	m.store.Collect(horizon, keep)
	for key, r := range m.runs {
		p, newest := partitionOf(key), last(r.versions)
		needless := max(0, visible(r.versions, horizon))
		removable := m.modes[p] == Whole && newest.value == nil && newest.at <= horizon && !m.pins[key]
		c := m.store.tables[p].chains.find([]byte(key))
		if c == nil {
			if !removable {
				t.Fatalf("%s was removed at horizon %d", key, horizon)
			}
			delete(m.runs, key)
			m.floors[p] = max(m.floors[p], newest.at)
			continue
		}
		dropped := len(r.versions) - 1 - len(c.older())
		if dropped > needless || horizon == m.applied && keep == 0 && (dropped < needless || removable) {
			t.Fatalf("at horizon %d, %s lost %d versions of %v", horizon, key, dropped, r.versions)
		}
		r.versions, r.born = r.versions[dropped:], r.born && dropped == 0
	}
	if after := m.usage().OldBytes; before < keep && after != before || horizon == m.applied && keep > 0 && after >= keep {
		t.Fatalf("keeping %d bytes took old versions from %d to %d", keep, before, after)
	}
}

// Evict lets the store choose its victims, among the keys that may go.
func (m *model) Evict(t *rapid.T) {
	limit := rapid.IntRange(0, 1500).Draw(t, "limit")
	fitted := m.usage().Bytes() <= limit
	m.store.Evict(limit)
	spared := false
	for key := range m.runs {
		evictable := m.modes[partitionOf(key)] == Cached && !m.pins[key]
		switch {
		case m.store.Holds(partitionOf(key), []byte(key)):
			spared = spared || evictable
		case fitted || !evictable:
			t.Fatalf("%s was evicted", key)
		default:
			delete(m.runs, key)
		}
	}
	if size := m.usage().Bytes(); spared && size > limit {
		t.Fatalf("eviction stopped at %d bytes, above %d", size, limit)
	}
}

func chainSize(key string, newest version) int {
	return chainOverhead + len(key) + cap(newest.value) + deadlineOverhead*int(min(newest.deadline, 1))
}

func (m *model) usage() (u Usage) {
	for key, r := range m.runs {
		size := chainSize(key, last(r.versions))
		if m.modes[partitionOf(key)] == Cached {
			u.cachedBytes, u.CachedKeys = u.cachedBytes+size, u.CachedKeys+1
		} else {
			u.OwnedBytes, u.OwnedKeys = u.OwnedBytes+size, u.OwnedKeys+1
		}
		for _, v := range r.versions[:len(r.versions)-1] {
			u.OldBytes += oldOverhead + cap(v.value)
		}
	}
	return u
}

func (m *model) read(key string, snapshot kv.Version) kv.Item {
	p, r := partitionOf(key), m.runs[key]
	if r == nil {
		r = &run{born: m.modes[p] == Whole}
	}
	i := visible(r.versions, snapshot)
	item := kv.Item{Presence: kv.Absent, From: m.floors[p], Until: m.applied, Newest: true}
	if i < 0 && (!r.born || snapshot < m.floors[p]) {
		return kv.Item{Presence: kv.NotHeld}
	}
	if i >= 0 {
		v := r.versions[i]
		if item.From = v.at; v.value != nil {
			item.Presence, item.Value, item.Deadline = kv.Present, v.value, v.deadline
		}
	}
	if i+1 < len(r.versions) {
		item.Until, item.Newest = r.versions[i+1].at-1, false
	}
	return item
}

// untrue holds an answer against the whole history, whatever the store should hold.
func (m *model) untrue(key string, snapshot kv.Version, item kv.Item) error {
	if snapshot < item.From || snapshot > item.Until {
		return fmt.Errorf("the interval lacks the snapshot")
	}
	for at := item.From; at <= item.Until; at++ {
		v := m.history[key][visible(m.history[key], at)]
		if !reflect.DeepEqual(v.value, item.Value) || v.deadline != item.Deadline {
			return fmt.Errorf("at %d it is %v", at, v)
		}
	}
	return nil
}

func (m *model) Check(t *rapid.T) {
	var partitionBytes [modelPartitions]int
	for _, key := range modelKeys {
		p := partitionOf(key)
		for snapshot := range m.applied + 1 {
			got := m.store.Peek(p, []byte(key), snapshot, m.applied)
			if want := m.read(key, snapshot); !reflect.DeepEqual(got, want) {
				t.Fatalf("%s at %d is %+v, want %+v", key, snapshot, got, want)
			}
			if !got.Answered() {
				continue
			}
			if err := m.untrue(key, snapshot, got); err != nil {
				t.Fatalf("%s at %d is %+v, but %v", key, snapshot, got, err)
			}
		}
		if held := slices.Contains(m.store.Keys(p), key); held != (m.runs[key] != nil) {
			t.Fatalf("%s is listed: %v", key, held)
		} else if held {
			partitionBytes[p] += chainSize(key, last(m.runs[key].versions))
		}
	}
	cache, dead := &m.store.cache, 0
	for _, c := range slices.Concat(cache.probation.items[cache.probation.head:], cache.main.items[cache.main.head:]) {
		if c.place == removed {
			dead++
		}
	}
	if dead != cache.dead {
		t.Fatalf("%d removed chains are queued, and %d are counted", dead, cache.dead)
	}
	if got, want := m.store.Usage(), m.usage(); got != want {
		t.Fatalf("the usage is %+v, want %+v", got, want)
	}
	for p, want := range partitionBytes {
		if got := m.store.PartitionBytes(p); got != want {
			t.Fatalf("partition %d has %d bytes, want %d", p, got, want)
		}
	}
}

func (m *model) Use(t *rapid.T) {
	key := rapid.SampledFrom(modelKeys).Draw(t, "key")
	if got, want := m.store.Read(partitionOf(key), []byte(key), m.applied, m.applied), m.read(key, m.applied); !reflect.DeepEqual(got, want) {
		t.Fatalf("%s is %+v, want %+v", key, got, want)
	}
}

func TestAgainstAnExactModel(t *testing.T) {
	rapid.Check(t, func(t *rapid.T) {
		m := newModel()
		for range 3 { // for longer runs than one Repeat makes
			t.Repeat(rapid.StateMachineActions(m))
		}

		clear(m.pins)
		for p := range modelPartitions {
			m.store.SetMode(p, Cached, 0)
		}
		m.store.Evict(0)
		if usage := m.store.Usage(); usage != (Usage{}) {
			t.Fatalf("the emptied store uses %+v", usage)
		}
		m.store.Collect(math.MaxUint64, 0)
		if usage := m.store.Usage(); usage != (Usage{}) || m.store.retired.len() > 0 {
			t.Fatalf("after collection the emptied store uses %+v, with %d retirements", usage, m.store.retired.len())
		}
	})
}
