package certifier

import (
	"encoding/binary"
	"maps"
	"reflect"
	"slices"
	"testing"
	"time"

	"pgregory.net/rapid"

	"github.com/ramdur/ramdur/internal/data/kv"
)

// commit is what the model remembers, for ever, of a committed transaction.
type commit struct {
	txn  *kv.Txn
	time kv.Time
}

func (c commit) charge() int {
	charge := 72
	for _, w := range c.txn.Writes {
		charge += 32 + len(w.Key)
	}
	return charge
}

// model runs the same log through several certifiers, and holds them to a
// history that forgets nothing.
type model struct {
	maxAge   time.Duration
	maxBytes int
	first    kv.Version // the version before history[0]
	now      kv.Time

	history []commit
	sent    []*kv.Txn
	doomed  map[kv.TxnID]bool // told that they conflict

	plain *Certifier
	// blind has filters that say "maybe" to everything. reloaded and restarted
	// are rebuilt at random points, from Chunks and from stored.
	blind, reloaded, restarted *Certifier
	stored                     []kv.WindowChunk // as a core keeps the window
	storedThrough              kv.Version
}

func newModel(t *rapid.T) *model {
	m := &model{
		maxAge:   rapid.SampledFrom([]time.Duration{1, 16, 400, time.Hour}).Draw(t, "maxAge"),
		maxBytes: rapid.SampledFrom([]int{1, 400, 4096, 10_000, 1 << 30}).Draw(t, "maxBytes"),
		first:    rapid.SampledFrom([]kv.Version{0, 250, 1 << 40}).Draw(t, "first"),
		doomed:   map[kv.TxnID]bool{},
	}
	m.storedThrough = m.first
	m.plain, m.blind, m.reloaded, m.restarted = m.load(t, m.first, nil), m.load(t, m.first, nil), m.load(t, m.first, nil), m.load(t, m.first, nil)
	return m
}

func (m *model) load(t *rapid.T, floor kv.Version, chunks []kv.WindowChunk) *Certifier {
	c := New(m.maxAge, m.maxBytes, floor)
	for _, chunk := range chunks {
		if err := c.Load(chunk.Records); err != nil || c.Version() != chunk.Last {
			t.Fatalf("a chunk up to %d loaded up to %d, with %v", chunk.Last, c.Version(), err)
		}
	}
	return c
}

func (m *model) version() kv.Version         { return m.first + kv.Version(len(m.history)) }
func (m *model) after(v kv.Version) []commit { return m.history[v-m.first:] }
func (m *model) twins() map[string]*Certifier {
	return map[string]*Certifier{"blind": m.blind, "reloaded": m.reloaded, "restarted": m.restarted}
}

var anyKey = rapid.SliceOfN(rapid.SampledFrom([]byte{0, 'a', 'b', 0xff}), 1, 3)

func (m *model) drawTxn(t *rapid.T) *kv.Txn {
	if len(m.sent) > 0 && rapid.IntRange(0, 4).Draw(t, "kind") == 4 {
		return m.sent[len(m.sent)-1-rapid.IntRange(0, len(m.sent)-1).Draw(t, "resend")]
	}
	txn := &kv.Txn{Snapshot: m.version() - kv.Version(rapid.IntRange(-1, len(m.history)).Draw(t, "age"))}
	binary.BigEndian.PutUint64(txn.ID[:], uint64(len(m.sent)))
	for _, key := range rapid.SliceOfN(anyKey, 0, 2).Draw(t, "reads") {
		txn.Reads = append(txn.Reads, kv.Hash(key))
	}
	for range rapid.IntRange(-2, 2).Draw(t, "ranges") {
		keys := kv.Range{Start: anyKey.Draw(t, "start"), End: anyKey.Draw(t, "end")}
		txn.Ranges = append(txn.Ranges, rapid.SampledFrom([]kv.Range{
			keys, {Start: keys.Start, End: kv.Successor(keys.Start)}, {Start: keys.Start}, {End: keys.End},
		}).Draw(t, "range"))
	}
	txn.Ranges = kv.MergeRanges(txn.Ranges)
	written := map[string]bool{}
	for _, key := range rapid.SliceOfN(anyKey, 1, 3).Draw(t, "writes") {
		written[string(key)] = true
	}
	for _, key := range slices.Sorted(maps.Keys(written)) {
		txn.Writes = append(txn.Writes, kv.Write{Key: []byte(key)})
	}
	m.sent = append(m.sent, txn)
	return txn
}

// expect returns the exact verdict, and for a conflict every key that causes it.
func (m *model) expect(txn *kv.Txn) (_ kv.Verdict, causes []uint64) {
	floor := m.plain.Floor()
	earlier := slices.IndexFunc(m.history, func(c commit) bool { return c.txn.ID == txn.ID })
	switch version := m.first + kv.Version(earlier+1); {
	case version > floor:
		return kv.Verdict{Outcome: kv.Duplicate, Version: version}, nil
	case earlier >= 0, txn.Snapshot < floor, txn.Snapshot > m.version():
		return kv.Verdict{Outcome: kv.TooOld, Version: m.version()}, nil
	}
	for _, c := range m.after(txn.Snapshot) {
		for _, w := range c.txn.Writes {
			if slices.Contains(txn.Reads, kv.Hash(w.Key)) || slices.ContainsFunc(txn.Ranges, func(r kv.Range) bool { return r.Contains(w.Key) }) {
				causes = append(causes, kv.Hash(w.Key))
			}
		}
	}
	if len(causes) > 0 {
		return kv.Verdict{Outcome: kv.Conflict, Version: m.version()}, causes
	}
	return kv.Verdict{Outcome: kv.Committed, Version: m.version() + 1}, nil
}

func (m *model) certify(t *rapid.T, txn *kv.Txn) {
	want, causes := m.expect(txn)
	got := m.plain.Certify(txn, m.now)
	if slices.Contains(causes, got.Key) {
		want.Key = got.Key
	} else if len(causes) > 0 {
		want.Key = causes[0]
	}
	if got != want {
		t.Fatalf("%+v got %+v, want %+v", txn, got, want)
	}
	for _, s := range m.blind.segments {
		if s.filter != nil {
			s.filter.BitSet().SetAll()
		}
	}
	for name, twin := range m.twins() {
		if other := twin.Certify(txn, m.now); other != got {
			t.Fatalf("the %s certifier says %+v, not %+v", name, other, got)
		}
	}
	if got.TookEffect() && m.doomed[txn.ID] {
		t.Fatalf("%+v took effect after a conflict", txn)
	}
	if got.Outcome == kv.Conflict {
		m.doomed[txn.ID] = true
	}
	if got.Outcome == kv.Committed {
		m.history = append(m.history, commit{txn, m.now})
	}
}

func charge(commits []commit) (sum int) {
	for _, c := range commits {
		sum += c.charge()
	}
	return sum
}

// expire ends a log entry, and checks the window's bounds from both sides.
func (m *model) expire(t *rapid.T) {
	before := m.plain.Floor()
	m.plain.Expire(m.now)
	floor := m.plain.Floor()
	if floor < before || floor > m.version() || m.plain.Version() != m.version() {
		t.Fatalf("the floor went from %d to %d, at version %d of %d", before, floor, m.plain.Version(), m.version())
	}
	kept := m.after(floor)
	if size := charge(kept); size != m.plain.Bytes() || size > m.maxBytes {
		t.Fatalf("the window holds %d bytes and says %d; the limit is %d", size, m.plain.Bytes(), m.maxBytes)
	}
	if len(kept) > 0 && kept[0].time.Add(m.maxAge+m.maxAge/segmentsByAge) < m.now {
		t.Fatalf("a commit of time %d is kept at %d", kept[0].time, m.now)
	}
	// A young commit goes only for want of room, and a segment is less than its
	// share of the bytes without its last commit.
	if floor > before {
		dropped := m.after(floor - 1)[0]
		if dropped.time.Add(m.maxAge) >= m.now && charge(kept)+dropped.charge()+m.maxBytes/segmentsByBytes <= m.maxBytes {
			t.Fatalf("version %d was dropped with %d of %d bytes in use", floor, charge(kept), m.maxBytes)
		}
	}
	for name, twin := range m.twins() {
		twin.Expire(m.now)
		if twin.Floor() != floor || twin.Bytes() != m.plain.Bytes() || !reflect.DeepEqual(twin.Chunks(0), m.plain.Chunks(0)) {
			t.Fatalf("the %s certifier has another window: floor %d, not %d", name, twin.Floor(), floor)
		}
	}
}

func (m *model) store() {
	m.stored = append(m.stored, m.restarted.Chunks(m.storedThrough)...)
	m.stored = slices.DeleteFunc(m.stored, func(c kv.WindowChunk) bool { return c.Last <= m.restarted.Floor() })
	m.storedThrough = m.restarted.Version()
}

// checkCommits reads the window from some version on, as a watch does.
func (m *model) checkCommits(t *rapid.T) {
	at := m.plain.Floor() + kv.Version(rapid.IntRange(0, len(m.after(m.plain.Floor()))).Draw(t, "from"))
	for _, chunk := range m.plain.Chunks(at) {
		err := Commits(chunk.Records, func(version kv.Version, keys [][]byte) error {
			if version != at+1 || !slices.EqualFunc(keys, m.after(at)[0].txn.Writes, func(key []byte, w kv.Write) bool { return string(key) == string(w.Key) }) {
				t.Fatalf("after version %d came %d with %q", at, version, keys)
			}
			at++
			return nil
		})
		if err != nil {
			t.Fatal(err)
		}
	}
	if at != m.version() {
		t.Fatalf("the commits end at %d, not %d", at, m.version())
	}
}

func TestAgainstAnExactModel(t *testing.T) {
	rapid.Check(t, func(t *rapid.T) {
		m := newModel(t)
		for range rapid.SampledFrom([]int{10, 100, 300}).Draw(t, "entries") {
			m.now += kv.Time(rapid.SampledFrom([]int{0, 1, 1, 2, 3, 10, 17, 60}).Draw(t, "wait"))
			for range rapid.IntRange(0, 5).Draw(t, "txns") {
				m.certify(t, m.drawTxn(t))
			}
			m.expire(t)
			switch rapid.IntRange(0, 7).Draw(t, "then") {
			case 1, 2:
				m.store()
			case 3:
				m.store()
				m.restarted = m.load(t, m.restarted.Floor(), m.stored)
			case 4:
				m.reloaded = m.load(t, m.reloaded.Floor(), m.reloaded.Chunks(m.reloaded.Floor()))
			case 5:
				m.checkCommits(t)
			}
		}
	})
}
