package cluster

import (
	"cmp"
	"fmt"
	"math/rand/v2"
	"slices"

	"github.com/ramdur/ramdur/internal/data/codec"
)

// Lineage tells apart the histories that can grow from one cluster. Cores that all moved
// cannot know that they are not copies, so they go on in a new lineage, and nodes of two
// lineages never speak. A cluster is founded in the zero one.
type Lineage struct {
	// Generation counts the moves, and Tag is random.
	Generation, Tag uint64
}

// Next returns a new lineage that descends from l.
func (l Lineage) Next() Lineage { return Lineage{Generation: l.Generation + 1, Tag: rand.Uint64()} }

// Encode writes the lineage.
func (l *Lineage) Encode(w *codec.Writer) {
	w.Array(2)
	w.Uint(l.Generation)
	w.Uint(l.Tag)
}

// Decode reads the lineage.
func (l *Lineage) Decode(r *codec.Reader) {
	extra := r.Struct(2)
	l.Generation, l.Tag = r.Uint(), r.Uint()
	r.Skip(extra)
}

// EntryID names a log entry.
type EntryID struct{ Term, Index uint64 }

// Compare orders logs by their last entries, as an election does.
func (e EntryID) Compare(other EntryID) int {
	return cmp.Or(cmp.Compare(e.Term, other.Term), cmp.Compare(e.Index, other.Index))
}

// Encode writes the entry's name.
func (e *EntryID) Encode(w *codec.Writer) {
	w.Array(2)
	w.Uint(e.Term)
	w.Uint(e.Index)
}

// Decode reads the entry's name.
func (e *EntryID) Decode(r *codec.Reader) {
	r.Exactly(2)
	e.Term, e.Index = r.Uint(), r.Uint()
}

// Seat gives a core's ID, in a new lineage, to the process at one address.
type Seat struct {
	ID   CoreID
	Addr string
	// From is the lineage in which that process's log was last written.
	From Lineage
	// Committed is the index up to which that log was then known to be committed.
	Committed uint64
}

// Forebear is an earlier lineage, and the entry up to which a later one has its history.
type Forebear struct {
	Lineage Lineage
	// Floor ends the newest log that a voter brought along. Nobody with less is elected,
	// so the later lineage has whatever any of its founders had applied.
	Floor EntryID
}

// MaxForebears is how many regroupings a core may miss and keep its data.
const MaxForebears = 32

// Regrouping is how a lineage began. For the zero lineage, and on a core that joined
// later, only Lineage is set.
type Regrouping struct {
	Lineage Lineage
	// Forebears start with its parent.
	Forebears []Forebear
	// Term is below every term of this lineage, and far above those of its parent.
	Term  uint64
	Seats []Seat
}

// Floor returns the least log with which a core may be elected.
func (g *Regrouping) Floor() EntryID {
	if len(g.Forebears) == 0 {
		return EntryID{}
	}
	return g.Forebears[0].Floor
}

// Before returns the forebears of a lineage, as far as g knows them.
func (g *Regrouping) Before(l Lineage) []Forebear {
	if l == g.Lineage {
		return g.Forebears
	}
	if i := slices.IndexFunc(g.Forebears, func(f Forebear) bool { return f.Lineage == l }); i >= 0 {
		return g.Forebears[i+1:]
	}
	return nil
}

// SeatOf returns the seat that has an ID.
func (g *Regrouping) SeatOf(id CoreID) (Seat, bool) {
	if i := slices.IndexFunc(g.Seats, func(s Seat) bool { return s.ID == id }); i >= 0 {
		return g.Seats[i], true
	}
	return Seat{}, false
}

// Reseat returns members as they are, or if they still have addresses from before the
// regrouping, the next membership. In that a core which was not there has no address.
func (g *Regrouping) Reseat(members Membership) (next Membership, changed bool) {
	if !slices.ContainsFunc(members.Cores, func(c Core) bool {
		seat, seated := g.SeatOf(c.ID)
		return seated && seat.Addr != c.Addr
	}) {
		return members, false
	}
	next = Membership{Epoch: members.Epoch + 1, LastID: members.LastID, Cores: slices.Clone(members.Cores)}
	for i, core := range next.Cores {
		if seat, _ := g.SeatOf(core.ID); core.Disk != 0 {
			next.Cores[i].Addr = seat.Addr
		}
	}
	return next, true
}

// Encode writes the regrouping.
func (g *Regrouping) Encode(w *codec.Writer) {
	w.Array(4)
	g.Lineage.Encode(w)
	w.Array(len(g.Forebears))
	for _, f := range g.Forebears {
		w.Array(2)
		f.Lineage.Encode(w)
		f.Floor.Encode(w)
	}
	w.Uint(g.Term)
	w.Array(len(g.Seats))
	for _, seat := range g.Seats {
		w.Array(4)
		w.Uint(uint64(seat.ID))
		w.String(seat.Addr)
		seat.From.Encode(w)
		w.Uint(seat.Committed)
	}
}

// Decode reads the regrouping.
func (g *Regrouping) Decode(r *codec.Reader) {
	r.Exactly(4)
	*g = Regrouping{}
	g.Lineage.Decode(r)
	for range r.Array(MaxForebears) {
		var f Forebear
		r.Exactly(2)
		f.Lineage.Decode(r)
		f.Floor.Decode(r)
		g.Forebears = append(g.Forebears, f)
	}
	g.Term = r.Uint()
	for range r.Array(MaxCores) {
		r.Exactly(4)
		seat := Seat{ID: CoreID(r.Uint()), Addr: r.String(MaxAddrBytes)}
		seat.From.Decode(r)
		seat.Committed = r.Uint()
		g.Seats = append(g.Seats, seat)
	}
}

// CopyError refuses a directory because the core that it was copied from is running.
func CopyError(name, addr string) error {
	return fmt.Errorf("this data directory is a copy: %s is running at %s with the original, and the copy has taken no part in its cluster. To make a cluster "+
		"of its own from this data, run `durclient backup FILE` on the original and then `durclient restore FILE --data-dir DIR`. To add a core to the "+
		"original cluster, start it with an empty directory, another name and --join", name, addr)
}

// RemovedError refuses a directory whose ID is no longer a member's.
func RemovedError(name string) error {
	return fmt.Errorf("core %s has been removed from the cluster, or a copy of its directory has taken its place; "+
		"to add it again, start it with an empty data directory and --join", name)
}
