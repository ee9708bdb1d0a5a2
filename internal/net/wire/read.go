package wire

import (
	"math"
	"time"

	"github.com/ramdur/ramdur/internal/data/codec"
	"github.com/ramdur/ramdur/internal/data/kv"
	"github.com/ramdur/ramdur/internal/data/units"
)

const (
	// MaxReadKeys bounds the keys of one request. A client splits longer lists.
	MaxReadKeys = 512
	// ReplyBytes is the size past which a reply takes no further value. The
	// rest of its items are kv.Unanswered.
	ReplyBytes = units.MiB
	// DefaultMaxStale bounds a read whose caller named no bound and is not strict.
	DefaultMaxStale = 5 * time.Second
)

// ReadMode says how the snapshot of a read is chosen.
type ReadMode uint8

const (
	// AtSnapshot reads at exactly Version.
	AtSnapshot ReadMode = iota
	// Fresh lets the node choose a snapshot that is at least Version and
	// misses no commit acknowledged more than MaxStale before the request
	// arrived. With MaxStale zero the read is strict.
	Fresh
)

// When chooses the snapshot of a request. Its fields lead the request's.
type When struct {
	Mode     ReadMode
	Version  kv.Version
	MaxStale time.Duration
}

const whenFields = 3

func (n *When) encode(w *codec.Writer) {
	w.Uint(uint64(n.Mode))
	w.Uint(uint64(n.Version))
	w.Uint(uint64(n.MaxStale))
}

func (n *When) decode(r *codec.Reader) {
	n.Mode = ReadMode(r.Int(int(Fresh)))
	n.Version = kv.Version(r.Uint())
	n.MaxStale = time.Duration(min(r.Uint(), math.MaxInt64))
}

// ReadRequest reads keys at one snapshot.
type ReadRequest struct {
	When
	Keys [][]byte
}

// Encode writes the request.
func (q *ReadRequest) Encode(w *codec.Writer) {
	w.Array(whenFields + 1)
	q.encode(w)
	w.Array(len(q.Keys))
	for _, key := range q.Keys {
		w.Bytes(key)
	}
}

// Decode reads the request, reusing q.Keys. The keys point into the input.
func (q *ReadRequest) Decode(r *codec.Reader) {
	extra := r.Struct(whenFields + 1)
	q.decode(r)
	q.Keys = q.Keys[:0]
	for range r.Array(MaxReadKeys) {
		key := r.Bytes()
		r.Fail(kv.CheckKey(len(key)))
		q.Keys = append(q.Keys, key)
	}
	r.Skip(extra)
}

// ReadReply has one item for each key of the request.
type ReadReply struct {
	Snapshot kv.Version
	Items    []kv.Item
	// Time is the node's log time, or 0 in format 1. If the node chose the snapshot, that was
	// the newest at this time, and the reader takes keys with earlier deadlines for absent.
	Time kv.Time
	// Room, which is not sent, is where Decode puts the first value if that fits.
	Room []byte
}

// Encode writes the reply.
func (p *ReadReply) Encode(w *codec.Writer) {
	w.Array(2 + present(p.Time != 0))
	w.Uint(uint64(p.Snapshot))
	w.Array(len(p.Items))
	for i := range p.Items {
		p.Items[i].Encode(w)
	}
	writeTime(w, p.Time)
}

// Decode reads the reply, reusing p.Items. It copies the values, because a
// reply is used after its frame has gone. A present value is never nil.
func (p *ReadReply) Decode(r *codec.Reader) {
	extra := r.Struct(2)
	p.Snapshot = kv.Version(r.Uint())
	p.Items = p.Items[:0]
	room := p.Room
	for range r.Array(MaxReadKeys) {
		var item kv.Item
		item.Decode(r)
		if item.Presence == kv.Present {
			item.Value, room = kv.CopyValue(room, item.Value), nil
		} else {
			item.Value = nil
		}
		p.Items = append(p.Items, item)
	}
	p.Time = readTime(r, &extra)
	r.Skip(extra)
}
