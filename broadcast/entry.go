package broadcast

import (
	"fmt"
	"math"

	pb "go.etcd.io/raft/v3/raftpb"
	"google.golang.org/protobuf/proto"

	"github.com/ramdur/ramdur/internal/data/cluster"
	"github.com/ramdur/ramdur/internal/data/codec"
	"github.com/ramdur/ramdur/internal/data/kv"
	"github.com/ramdur/ramdur/internal/net/wire"
)

// entryFormat leads the data of every entry: [format, log time, [payload, ...]].
const entryFormat = 1

// headroom in front of a batch's payloads takes what precedes them in the entry.
const headroom = 16

// batch is the payloads of one future entry, already encoded.
type batch struct {
	payloads *codec.Writer
	count    int
	// awaited says that a proposer, or its client, may look for the outcome on a follower.
	awaited bool
}

// newBatch starts a batch in w, whose contents it drops.
func newBatch(w *codec.Writer) batch {
	w.Buf = append(w.Buf[:0], make([]byte, headroom)...)
	return batch{payloads: w}
}

func (b *batch) bytes() int { return len(b.payloads.Buf) - headroom }

// encode returns the entry's data, in the batch's own buffer.
func (b *batch) encode(stamp kv.Time) []byte {
	w, whole := b.payloads, b.payloads.Buf
	w.Buf = whole[:0]
	w.Array(3)
	w.Uint(entryFormat)
	w.Uint(uint64(stamp))
	w.Array(b.count)
	data := whole[headroom-len(w.Buf):]
	copy(data, w.Buf)
	w.Buf = whole
	return data
}

// decodeEntry turns a stored entry into a delivered one, whose payloads point
// into e.Data. For a change of members it also returns Raft's view of it.
func decodeEntry(r *codec.Reader, index uint64, e wire.LogEntry) (cluster.Entry, *pb.ConfChange, error) {
	entry := cluster.Entry{Index: index, Term: e.Term}
	var change *pb.ConfChange
	r.Reset(e.Data)
	switch {
	case len(e.Data) == 0: // a new leader's first entry, or a change that Raft turned down
	case pb.EntryType(e.Kind) == pb.EntryNormal:
		extra := r.Struct(3)
		if format := r.Uint(); r.Err() == nil && format != entryFormat {
			return entry, nil, fmt.Errorf("log entry %d has format %d, and this release reads %d; upgrade this node", index, format, entryFormat)
		}
		entry.Time = kv.Time(r.Uint())
		entry.Payloads = make([][]byte, r.Array(math.MaxUint16))
		for i := range entry.Payloads {
			entry.Payloads[i] = r.Bytes()
		}
		r.Refuse(extra)
	case pb.EntryType(e.Kind) == pb.EntryConfChange:
		change, entry.Members = new(pb.ConfChange), new(cluster.Membership)
		err := proto.Unmarshal(e.Data, change)
		r.Reset(change.GetContext())
		r.Fail(err)
		entry.Members.Decode(r)
	default: // no leader proposes a joint configuration
		r.Failf("entry type %d", e.Kind)
	}
	if err := r.Finish(); err != nil {
		return entry, nil, fmt.Errorf("log entry %d: %w", index, err)
	}
	return entry, change, nil
}

func plainEntry(e *pb.Entry) wire.LogEntry {
	return wire.LogEntry{Term: e.GetTerm(), Kind: uint8(e.GetType()), Data: e.GetData()}
}
