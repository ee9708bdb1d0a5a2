package wire

import (
	"slices"

	"github.com/ramdur/ramdur/internal/data/cluster"
	"github.com/ramdur/ramdur/internal/data/codec"
)

// MaxAcquaintances bounds the addresses that one core keeps track of while cores move.
const MaxAcquaintances = 4 * cluster.MaxCores

// Standing is what a core says of itself to cores that may have moved, whatever their
// lineage. Saying or hearing it commits nobody to anything.
type Standing struct {
	Cluster cluster.ID
	Core    cluster.CoreID
	Addr    string
	Footing Footing
	// Regrouping is how the core's lineage began.
	Regrouping cluster.Regrouping
	// Term is the core's own. Last ends its log, and Committed is the last entry that it
	// knows to be committed.
	Term            uint64
	Last, Committed cluster.EntryID
	Members         cluster.Membership
	// Acquaintances are addresses at which it has reason to expect other cores.
	Acquaintances []string
}

// Footing is whether a core takes part in Raft, and how that goes.
type Footing uint8

// The values are part of the wire format.
const (
	// FootingUnsure: it is at a new address, and may yet turn out to be a copy of a live core.
	FootingUnsure Footing = iota
	// FootingMoved: it has found nobody in its seat, and waits to be given one.
	FootingMoved
	// FootingLeaderless and FootingLed: it is in its seat.
	FootingLeaderless
	FootingLed
)

// Seated reports whether the core takes part in Raft.
func (s *Standing) Seated() bool { return s.Footing >= FootingLeaderless }

// Written returns the lineage in which the core's log was last written. A lineage that
// has not written to it yet has no claim on it.
func (s *Standing) Written() cluster.Lineage {
	if seat, seated := s.Regrouping.SeatOf(s.Core); seated && s.Last.Term <= s.Regrouping.Term && s.Committed.Index <= seat.Committed {
		return seat.From
	}
	return s.Regrouping.Lineage
}

// Fits reports whether all that the core has applied is a part of a lineage's history.
func (s *Standing) Fits(g *cluster.Regrouping) bool {
	return s.Regrouping.Lineage == g.Lineage || s.Written() == g.Lineage ||
		slices.ContainsFunc(g.Forebears, func(f cluster.Forebear) bool { return f.Lineage == s.Written() && s.Within(f.Floor) })
}

// Within reports whether a log that ends at an entry has all that the core has applied.
func (s *Standing) Within(last cluster.EntryID) bool {
	return s.Committed.Term <= last.Term && s.Committed.Index <= last.Index
}

// Encode writes the standing.
func (s *Standing) Encode(w *codec.Writer) {
	w.Array(10)
	w.Bytes(s.Cluster[:])
	w.Uint(uint64(s.Core))
	w.String(s.Addr)
	w.Uint(uint64(s.Footing))
	s.Regrouping.Encode(w)
	w.Uint(s.Term)
	s.Last.Encode(w)
	s.Committed.Encode(w)
	s.Members.Encode(w)
	w.Strings(s.Acquaintances)
}

// Decode reads the standing.
func (s *Standing) Decode(r *codec.Reader) {
	extra := r.Struct(10)
	r.Fixed(s.Cluster[:])
	s.Core, s.Addr, s.Footing = cluster.CoreID(r.Uint()), r.String(cluster.MaxAddrBytes), Footing(r.Int(int(FootingLed)))
	s.Regrouping.Decode(r)
	s.Term = r.Uint()
	s.Last.Decode(r)
	s.Committed.Decode(r)
	s.Members.Decode(r)
	s.Acquaintances = r.Strings(MaxAcquaintances+cluster.MaxCores, cluster.MaxAddrBytes)
	r.Skip(extra)
}
