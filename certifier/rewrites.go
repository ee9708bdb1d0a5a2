package certifier

import (
	"slices"

	"github.com/ramdur/ramdur/internal/data/kv"
)

// rewrites are the writes of a segment that a later one in it has superseded. They are
// indexed when first needed, so a cluster without relaxed reads never pays for that.
type rewrites struct {
	byHash table      // positions in runs
	runs   [][]uint32 // the offsets of one key hash, ascending
	// runSlots is the capacity of all runs together.
	runSlots int
}

func (r *rewrites) heapBytes() int {
	const sliceBytes = 24
	if r == nil {
		return 0
	}
	return r.byHash.heapBytes() + sliceBytes*cap(r.runs) + 4*r.runSlots
}

func (s *segment) runHash(run uint32) uint64 { return s.keyHash(s.rewritten.runs[run][0]) }

func (s *segment) findRun(hash uint64) (run uint32, found bool) {
	return s.rewritten.byHash.get(hash, func(run uint32) bool { return s.runHash(run) == hash })
}

// noteRewritten adds a write that is later than all those noted for its hash.
func (s *segment) noteRewritten(hash uint64, at uint32) {
	r := s.rewritten
	run, found := s.findRun(hash)
	if !found {
		run = uint32(len(r.runs))
		r.byHash.reserve(1, s.runHash)
		r.byHash.set(hash, run, never)
		r.runs = append(r.runs, nil)
	}
	r.runSlots -= cap(r.runs[run])
	r.runs[run] = append(r.runs[run], at)
	r.runSlots += cap(r.runs[run])
}

func (s *segment) indexRewrites() {
	s.rewritten = new(rewrites)
	for _, at := range s.writes() {
		hash := s.keyHash(at)
		if _, isLast := s.written.get(hash, func(last uint32) bool { return last == at }); !isLast {
			s.noteRewritten(hash, at)
		}
	}
	s.rewritten.byHash.trim(s.runHash)
	s.rewritten.runs = slices.Clone(s.rewritten.runs) // gives back the spare capacity
}

// firstWrite returns the oldest version after the given one that wrote a key. The
// segment must have one.
func (s *segment) firstWrite(hash uint64, after kv.Version) kv.Version {
	if s.rewritten == nil {
		s.indexRewrites()
	}
	if run, found := s.findRun(hash); found {
		earlier := s.rewritten.runs[run]
		if i, _ := slices.BinarySearch(earlier, s.since(after)); i < len(earlier) {
			return s.versionAt(earlier[i])
		}
	}
	last, _ := s.written.get(hash, s.hasHash(hash))
	return s.versionAt(last)
}
