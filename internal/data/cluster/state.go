package cluster

import (
	"github.com/ramdur/ramdur/internal/data/codec"
	"github.com/ramdur/ramdur/internal/data/kv"
)

// Ownership is the partition map.
type Ownership struct {
	// Epoch counts changes, as in Membership.
	Epoch uint64
	// Owners names the vnode that owns each partition; "" is nobody.
	Owners []string
}

// Encode writes the map.
func (o *Ownership) Encode(w *codec.Writer) {
	w.Array(2)
	w.Uint(o.Epoch)
	w.Strings(o.Owners)
}

// Decode reads the map.
func (o *Ownership) Decode(r *codec.Reader) {
	extra := r.Struct(2)
	o.Epoch = r.Uint()
	o.Owners = r.Strings(MaxPartitions, MaxNameBytes)
	r.Skip(extra)
}

// Config is the replicated state that changes rarely. A published value is
// never modified.
type Config struct {
	Format    Format
	Settings  Settings
	Members   Membership
	Ownership Ownership
}

const configFields = 4

// Encode writes the configuration.
func (c *Config) Encode(w *codec.Writer) {
	if c.Format < Format2 {
		c.encodeFormat1(w)
		return
	}
	w.Array(configFields)
	w.Uint(uint64(c.Format))
	c.encodeShared(w)
}

func (c *Config) encodeShared(w *codec.Writer) {
	c.Settings.Encode(w)
	c.Members.Encode(w)
	c.Ownership.Encode(w)
}

// Decode reads the configuration. It refuses unknown fields, which could bear on verdicts.
func (c *Config) Decode(r *codec.Reader) {
	fields := r.Struct(0)
	if fields == format1ConfigFields {
		c.decodeFormat1(r)
		return
	}
	if c.Format = ReadFormat(r); fields != configFields || c.Format < Format2 {
		r.Failf("a configuration of format %d with %d fields", c.Format, fields)
	}
	c.decodeShared(r)
}

func (c *Config) decodeShared(r *codec.Reader) {
	c.Settings.Decode(r)
	c.Members.Decode(r)
	c.Ownership.Decode(r)
	if len(c.Ownership.Owners) != c.Settings.Partitions {
		r.Failf("%d owners for %d partitions", len(c.Ownership.Owners), c.Settings.Partitions)
	}
}

// Mark records that Version was the newest version at Time.
type Mark struct {
	Time    kv.Time
	Version kv.Version
}

const maxMarks = 64

// Position is the replicated state that changes with every log entry.
type Position struct {
	// Index and Term identify the last applied entry. A cluster starts at
	// index 1, so 0 means that the node has no state yet.
	Index, Term uint64
	Time        kv.Time
	Version     kv.Version
	// Floor is the newest version that the certification window has dropped.
	Floor kv.Version
	// Horizon is the oldest snapshot that cores can read.
	Horizon kv.Version
	// Marks are the future values of Horizon, oldest first.
	Marks []Mark
}

// Encode writes the position.
func (p *Position) Encode(w *codec.Writer) {
	w.Array(7)
	w.Uint(p.Index)
	w.Uint(p.Term)
	w.Uint(uint64(p.Time))
	w.Uint(uint64(p.Version))
	w.Uint(uint64(p.Floor))
	w.Uint(uint64(p.Horizon))
	w.Array(len(p.Marks))
	for _, m := range p.Marks {
		w.Array(2)
		w.Uint(uint64(m.Time))
		w.Uint(uint64(m.Version))
	}
}

// Decode reads the position.
func (p *Position) Decode(r *codec.Reader) {
	extra := r.Struct(7)
	*p = Position{
		Index: r.Uint(), Term: r.Uint(), Time: kv.Time(r.Uint()),
		Version: kv.Version(r.Uint()), Floor: kv.Version(r.Uint()), Horizon: kv.Version(r.Uint()),
	}
	for range r.Array(maxMarks) {
		more := r.Struct(2)
		p.Marks = append(p.Marks, Mark{Time: kv.Time(r.Uint()), Version: kv.Version(r.Uint())})
		r.Skip(more)
	}
	r.Skip(extra)
}

// State is the replicated state without the keys and the window's contents.
type State struct {
	Position Position
	Config   Config
}

// Encode writes the state.
func (s *State) Encode(w *codec.Writer) {
	w.Array(2)
	s.Position.Encode(w)
	s.Config.Encode(w)
}

// Decode reads the state.
func (s *State) Decode(r *codec.Reader) {
	extra := r.Struct(2)
	s.Position.Decode(r)
	s.Config.Decode(r)
	r.Skip(extra)
}

// Entry is a committed log entry as it is delivered.
type Entry struct {
	Index, Term uint64
	// Time is the leader's stamp, or 0 on an entry that has none.
	Time     kv.Time
	Payloads [][]byte
	// Members is set on an entry that proposes a new membership.
	Members *Membership
}

// Progress is how the replicated state moved with a run of entries, apart from
// the keys that they wrote.
type Progress struct {
	Position *Position
	// Config is nil if it did not change.
	Config *Config
	// Window is what was added to the certification window.
	Window []kv.WindowChunk
	// WindowBytes is the memory that the window takes on this node.
	WindowBytes int
}
