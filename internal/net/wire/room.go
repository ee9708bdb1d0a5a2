package wire

import (
	"github.com/ramdur/ramdur/internal/data/cluster"
	"github.com/ramdur/ramdur/internal/data/codec"
	"github.com/ramdur/ramdur/internal/data/kv"
)

// Room is how a core's free disk space stands.
type Room uint8

// Each is worse than the one before.
const (
	RoomEnough Room = iota
	// RoomLow is a warning.
	RoomLow
	// RoomShort is too little to grow. If no majority has more, the cluster refuses growth.
	RoomShort
	// RoomNone is nearly nothing. The core stops taking the log if the others can do without it.
	RoomNone
)

func (r Room) String() string { return [...]string{"enough", "low", "short", "none"}[r] }

// Vitals is what the cores ask of each other all the time.
type Vitals struct {
	// Clock is the core's own, in Unix nanoseconds.
	Clock kv.Time
	Room  Room
}

// Encode writes the vitals.
func (v *Vitals) Encode(w *codec.Writer) {
	w.Array(2)
	w.Uint(uint64(v.Clock))
	w.Uint(uint64(v.Room))
}

// Decode reads the vitals.
func (v *Vitals) Decode(r *codec.Reader) {
	extra := r.Struct(1)
	if *v = (Vitals{Clock: kv.Time(r.Uint())}); r.Optional(&extra, 1) {
		v.Room = Room(r.Int(int(RoomNone)))
	}
	r.Skip(extra)
}

// Reclaimed is what compacting did on one core.
type Reclaimed struct {
	Name                    string
	BytesBefore, BytesAfter uint64
	// Failure says why it did not, or is empty.
	Failure string
}

// Encode writes the result.
func (c *Reclaimed) Encode(w *codec.Writer) {
	w.Array(4)
	w.String(c.Name)
	w.Uint(c.BytesBefore)
	w.Uint(c.BytesAfter)
	w.String(clip(c.Failure))
}

// Decode reads the result.
func (c *Reclaimed) Decode(r *codec.Reader) {
	extra := r.Struct(4)
	*c = Reclaimed{Name: r.String(cluster.MaxNameBytes), BytesBefore: r.Uint(), BytesAfter: r.Uint(), Failure: r.String(maxErrorBytes)}
	r.Skip(extra)
}

// Compaction has a result for each core.
type Compaction struct{ Cores []Reclaimed }

// Encode writes the results.
func (c *Compaction) Encode(w *codec.Writer) {
	w.Array(1)
	w.Array(len(c.Cores))
	for i := range c.Cores {
		c.Cores[i].Encode(w)
	}
}

// Decode reads the results.
func (c *Compaction) Decode(r *codec.Reader) {
	extra := r.Struct(1)
	c.Cores = make([]Reclaimed, r.Array(cluster.MaxCores))
	for i := range c.Cores {
		c.Cores[i].Decode(r)
	}
	r.Skip(extra)
}
