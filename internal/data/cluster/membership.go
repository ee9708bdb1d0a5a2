package cluster

import (
	"slices"

	"github.com/ramdur/ramdur/internal/data/codec"
)

// CoreID is a core's Raft ID. IDs start at 1 and are never used twice.
type CoreID uint64

// Core is a member of the Raft group.
type Core struct {
	ID         CoreID
	Name, Addr string
	Learner    bool
	// Disk is the random mark of the data directory that holds this member's
	// votes, or 0 until a process has claimed the place. No other directory
	// can act under this ID.
	Disk uint64
}

// Encode writes the core.
func (c *Core) Encode(w *codec.Writer) {
	w.Array(5)
	w.Uint(uint64(c.ID))
	w.String(c.Name)
	w.String(c.Addr)
	w.Bool(c.Learner)
	w.Uint(c.Disk)
}

// Decode reads the core.
func (c *Core) Decode(r *codec.Reader) {
	extra := r.Struct(5)
	*c = Core{ID: CoreID(r.Uint()), Name: r.String(MaxNameBytes), Addr: r.String(MaxAddrBytes), Learner: r.Bool(), Disk: r.Uint()}
	r.Skip(extra)
}

// Membership is the set of cores. A published value is never modified.
type Membership struct {
	// Epoch counts changes. A change in the log takes effect only if it
	// carries the next epoch, so one made from a stale view does nothing.
	Epoch  uint64
	LastID CoreID
	Cores  []Core
}

// Find returns the first core that matches.
func (m *Membership) Find(match func(Core) bool) (Core, bool) {
	if i := slices.IndexFunc(m.Cores, match); i >= 0 {
		return m.Cores[i], true
	}
	return Core{}, false
}

// ByID returns the core with the given ID.
func (m *Membership) ByID(id CoreID) (Core, bool) {
	return m.Find(func(c Core) bool { return c.ID == id })
}

// ByName returns the core with the given name.
func (m *Membership) ByName(name string) (Core, bool) {
	return m.Find(func(c Core) bool { return c.Name == name })
}

// Removed reports whether id was a member and no longer is.
func (m *Membership) Removed(id CoreID) bool {
	_, member := m.ByID(id)
	return !member && id != 0 && id <= m.LastID
}

// Voters returns the cores that vote.
func (m *Membership) Voters() []Core {
	return slices.DeleteFunc(slices.Clone(m.Cores), func(c Core) bool { return c.Learner })
}

// Addrs returns the address of every core that has been started.
func (m *Membership) Addrs() []string {
	var addrs []string
	for _, c := range m.Cores {
		if c.Disk != 0 && c.Addr != "" {
			addrs = append(addrs, c.Addr)
		}
	}
	return addrs
}

// With returns the next membership, in which c is added or replaced.
func (m *Membership) With(c Core) Membership {
	next := m.Without(c.ID)
	at, _ := slices.BinarySearchFunc(next.Cores, c.ID, func(have Core, id CoreID) int { return int(have.ID) - int(id) })
	next.Cores = slices.Insert(next.Cores, at, c)
	next.LastID = max(next.LastID, c.ID)
	return next
}

// Without returns the next membership, which lacks id.
func (m *Membership) Without(id CoreID) Membership {
	cores := slices.DeleteFunc(slices.Clone(m.Cores), func(c Core) bool { return c.ID == id })
	return Membership{Epoch: m.Epoch + 1, LastID: m.LastID, Cores: cores}
}

// Follows reports whether m is the change that comes directly after current.
func (m *Membership) Follows(current *Membership) bool { return m.Epoch == current.Epoch+1 }

// Encode writes the membership.
func (m *Membership) Encode(w *codec.Writer) {
	w.Array(3)
	w.Uint(m.Epoch)
	w.Uint(uint64(m.LastID))
	w.Array(len(m.Cores))
	for i := range m.Cores {
		m.Cores[i].Encode(w)
	}
}

// Decode reads the membership.
func (m *Membership) Decode(r *codec.Reader) {
	extra := r.Struct(3)
	m.Epoch = r.Uint()
	m.LastID = CoreID(r.Uint())
	m.Cores = make([]Core, r.Array(MaxCores))
	for i := range m.Cores {
		m.Cores[i].Decode(r)
	}
	r.Skip(extra)
}
