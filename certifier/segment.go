package certifier

import (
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

// segment is a run of consecutive commits. Its maps are exact; the filter,
// built when the segment is sealed, only spares most lookups in them.
type segment struct {
	first               kv.Version
	firstTime, lastTime kv.Time
	bytes               int

	records []byte   // encoded, append-only
	offsets []uint32 // where each record starts
	ids     map[kv.TxnID]uint32
	written map[uint64]uint32 // key hash to the last commit that wrote it
	// rewritten has the commits before that one; nil until a relaxed read needs it.
	rewritten map[uint64][]uint32
	filter    *bloom.BloomFilter
	keys      []span // the written keys, in the order of the records until they are sorted
	sorted    bool
}

// newSegment makes room for as much as like has, if that is not nil.
// Growing to that size would cost more than the commits themselves.
func newSegment(first *record, like *segment) *segment {
	if like == nil {
		like = new(segment)
	}
	return &segment{
		first: first.version, firstTime: first.time,
		records: make([]byte, 0, len(like.records)), offsets: make([]uint32, 0, len(like.offsets)), keys: make([]span, 0, len(like.keys)),
		ids: make(map[kv.TxnID]uint32, len(like.ids)), written: make(map[uint64]uint32, len(like.written)),
	}
}

func (s *segment) last() kv.Version { return s.first + kv.Version(len(s.offsets)) - 1 }

// add appends rec and returns what it is charged.
func (s *segment) add(rec *record, w *codec.Writer) int {
	nth := uint32(len(s.offsets))
	s.offsets = append(s.offsets, uint32(len(s.records)))
	w.Buf = s.records
	rec.encode(w, func(key []byte) {
		s.keys = append(s.keys, span{uint32(len(w.Buf) - len(key)), uint32(len(w.Buf))})
	})
	s.records, w.Buf = w.Buf, nil

	s.lastTime = rec.time
	s.ids[rec.id] = nth
	charge := commitCharge
	for _, key := range rec.keys {
		hash := kv.Hash(key)
		if s.rewritten != nil {
			if earlier, ok := s.written[hash]; ok {
				s.rewritten[hash] = append(s.rewritten[hash], earlier)
			}
		}
		s.written[hash] = nth
		charge += keyCharge + len(key)
	}
	s.bytes += charge
	return charge
}

func (s *segment) seal() {
	s.records, s.keys = slices.Clone(s.records), slices.Clone(s.keys) // gives back the spare capacity
	s.filter = bloom.New(uint(len(s.ids)+len(s.written))*filterBitsPerEntry, filterProbes)
	var p probe
	insert := func(hash uint64) {
		p.aim(hash)
		for _, location := range p {
			s.filter.BitSet().Set(uint(location % uint64(s.filter.Cap())))
		}
	}
	for id := range s.ids {
		insert(kv.Hash(id[:]))
	}
	for hash := range s.written {
		insert(hash)
	}
}

// committed returns the version of the transaction id, at which p is aimed.
func (s *segment) committed(id kv.TxnID, p *probe) (kv.Version, bool) {
	if !s.mayHold(p) {
		return 0, false
	}
	nth, ok := s.ids[id]
	return s.first + kv.Version(nth), ok
}

// lastWrite returns the newest version that wrote the key at which p is aimed, or 0.
func (s *segment) lastWrite(hash uint64, p *probe) kv.Version {
	if s.mayHold(p) {
		if nth, ok := s.written[hash]; ok {
			return s.first + kv.Version(nth)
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
