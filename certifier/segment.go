package certifier

import (
	"hash/maphash"
	"math/bits"
	"slices"

	"github.com/bits-and-blooms/bloom/v3"

	"github.com/ramdur/ramdur/internal/data/codec"
	"github.com/ramdur/ramdur/internal/data/kv"
)

// What a commit and each of its keys are charged, beside the key's own bytes.
// The charges decide when the window drops commits, so they are part of the
// log format.
const (
	commitCharge = 72
	keyCharge    = 32
)

const (
	filterBitsPerEntry = 12
	filterProbes       = 4
)

// idSeed keeps clients from choosing IDs that collide.
var idSeed = maphash.MakeSeed()

// segment is a run of consecutive commits. IDs and keys are stored once, in the
// records, and everything else names them by their offsets there. The tables are exact;
// the filter, built when the segment is sealed, only spares most lookups in them.
type segment struct {
	first               kv.Version
	firstTime, lastTime kv.Time
	bytes               int

	records []byte   // encoded, append-only
	offsets []uint32 // where each record starts
	ids     table
	written table // the last write to each key hash
	// rewritten has the writes before that one; nil until a relaxed read needs it.
	rewritten *rewrites
	filter    *bloom.BloomFilter
	// keys are all the writes: in order while the segment is open, and then nil until a
	// range needs them sorted by key.
	keys []uint32
}

// newSegment makes room for a little more than like has, if that is not nil.
// Growing to that size would cost more than the commits themselves.
func newSegment(first *record, like *segment) *segment {
	s := &segment{first: first.version, firstTime: first.time}
	if like != nil {
		s.records, s.offsets = make([]byte, 0, roomy(len(like.records))), make([]uint32, 0, roomy(len(like.offsets)))
		s.ids, s.written = newTable(roomy(like.ids.len)), newTable(roomy(like.written.len))
		s.keys = make([]uint32, 0, roomy(like.written.len))
	}
	return s
}

// Room is set aside with a margin, which is not worth a copy to give back.
func roomy(used int) int           { return used + used/64 }
func wasteful(used, room int) bool { return room > used+used/16 }

func trimmed[T byte | uint32](list []T) []T {
	if wasteful(len(list), cap(list)) {
		return append(make([]T, 0, len(list)), list...)
	}
	return list
}

func (s *segment) last() kv.Version { return s.first + kv.Version(len(s.offsets)) - 1 }

// versionAt returns the version of the record that has the given offset in it.
func (s *segment) versionAt(at uint32) kv.Version {
	started, _ := slices.BinarySearch(s.offsets, at+1)
	return s.first + kv.Version(started) - 1
}

// since returns the offset of the first record after a version, which is before the last.
func (s *segment) since(version kv.Version) uint32 { return s.offsets[max(version+1, s.first)-s.first] }

func (s *segment) field(at uint32) []byte   { return fieldAt(s.records, at) }
func (s *segment) keyHash(at uint32) uint64 { return kv.Hash(s.field(at)) }
func (s *segment) idHash(at uint32) uint64  { return maphash.Bytes(idSeed, s.field(at)) }

func (s *segment) hasHash(hash uint64) func(at uint32) bool {
	return func(at uint32) bool { return s.keyHash(at) == hash }
}

func (s *segment) isID(id kv.TxnID) func(at uint32) bool {
	return func(at uint32) bool { return kv.TxnID(s.field(at)) == id }
}

// add appends rec and returns what it is charged.
func (s *segment) add(rec *record, w *codec.Writer) int {
	s.offsets = append(s.offsets, uint32(len(s.records)))
	w.Buf = slices.Grow(s.records, rec.maxBytes())
	var id uint32
	earlier := len(s.keys)
	id, s.keys = rec.encode(w, slices.Grow(s.keys, len(rec.keys)))
	s.records, w.Buf = w.Buf, nil

	s.lastTime = rec.time
	s.ids.reserve(1, s.idHash)
	s.ids.set(s.idHash(id), id, s.isID(rec.id))
	s.written.reserve(len(rec.keys), s.keyHash)
	charge := commitCharge
	for i, key := range rec.keys {
		hash := kv.Hash(key)
		if before, replaced := s.written.set(hash, s.keys[earlier+i], s.hasHash(hash)); replaced && s.rewritten != nil {
			s.noteRewritten(hash, before)
		}
		charge += keyCharge + len(key)
	}
	s.bytes += charge
	return charge
}

func (s *segment) seal() {
	s.records, s.offsets, s.keys = trimmed(s.records), trimmed(s.offsets), nil
	s.ids.trim(s.idHash)
	s.written.trim(s.keyHash)
	s.filter = bloom.New(uint(s.ids.len+s.written.len)*filterBitsPerEntry, filterProbes)
	var p probe
	for _, t := range []*table{&s.ids, &s.written} {
		for at := range t.all {
			p.aim(kv.Hash(s.field(at)))
			for _, location := range p {
				s.filter.BitSet().Set(uint(location % uint64(s.filter.Cap())))
			}
		}
	}
}

// writes returns the offsets of all written keys, in order.
func (s *segment) writes() []uint32 {
	keys := make([]uint32, 0, s.written.len)
	r := codec.NewReader(nil)
	for _, start := range s.offsets {
		keys = appendKeyOffsets(keys, s.records, start, r)
	}
	return trimmed(keys)
}

func (s *segment) heapBytes() int {
	size := cap(s.records) + 4*(cap(s.offsets)+cap(s.keys)) + s.ids.heapBytes() + s.written.heapBytes() + s.rewritten.heapBytes()
	if s.filter != nil {
		size += int(s.filter.Cap() / 8)
	}
	return size
}

// committed returns the version of the transaction id, at which p is aimed.
func (s *segment) committed(id kv.TxnID, p *probe) (kv.Version, bool) {
	if s.mayHold(p) {
		if at, ok := s.ids.get(maphash.Bytes(idSeed, id[:]), s.isID(id)); ok {
			return s.versionAt(at), true
		}
	}
	return 0, false
}

// lastWrite returns the newest version that wrote the key at which p is aimed, or 0.
func (s *segment) lastWrite(hash uint64, p *probe) kv.Version {
	if s.mayHold(p) {
		if at, ok := s.written.get(hash, s.hasHash(hash)); ok {
			return s.versionAt(at)
		}
	}
	return 0
}

func (s *segment) mayHold(p *probe) bool { return s.filter == nil || s.filter.TestLocations(p[:]) }

// probe holds the filter locations of one hash. They are derived from it once,
// by double hashing, and serve for every segment.
type probe [filterProbes]uint64

func (p *probe) aim(hash uint64) {
	step := bits.RotateLeft64(hash, 32) | 1
	for i := range p {
		p[i] = hash + uint64(i)*step
	}
}
