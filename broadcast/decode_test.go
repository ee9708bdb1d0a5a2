package broadcast

import (
	"bytes"
	"math"
	"slices"
	"strings"
	"testing"

	"github.com/cockroachdb/pebble/v2"
	"github.com/cockroachdb/pebble/v2/vfs"
	"go.etcd.io/raft/v3"
	pb "go.etcd.io/raft/v3/raftpb"
	"google.golang.org/protobuf/proto"

	"github.com/ramdur/ramdur/internal/data/cluster"
	"github.com/ramdur/ramdur/internal/data/codec"
	"github.com/ramdur/ramdur/internal/data/kv"
	"github.com/ramdur/ramdur/internal/net/wire"
)

func entryData(stamp kv.Time, payloads ...[]byte) []byte {
	b := newBatch(codec.NewWriter(nil))
	b.count = len(payloads)
	for _, payload := range payloads {
		b.payloads.Bytes(payload)
	}
	return b.encode(stamp)
}

func TestEntryOfANewerFormatIsRefused(t *testing.T) {
	data := entryData(1, []byte("a"))
	data[1] = entryFormat + 1
	if _, _, err := decodeEntry(codec.NewReader(nil), 5, wire.LogEntry{Data: data}); err == nil || !strings.Contains(err.Error(), "upgrade this node") {
		t.Fatalf("error is %v", err)
	}
}

func FuzzEntry(f *testing.F) {
	members := new(cluster.Membership).With(cluster.Core{ID: 1, Name: "core1"})
	change, err := proto.Marshal(&pb.ConfChange{NodeId: new(uint64(1)), Context: codec.Marshal(&members)})
	must(f, err)
	f.Add(uint8(pb.EntryNormal), entryData(7, []byte("a"), nil, []byte("bc")))
	f.Add(uint8(pb.EntryConfChange), change)
	f.Add(uint8(pb.EntryConfChangeV2), change)
	f.Fuzz(func(t *testing.T, kind uint8, data []byte) {
		r := codec.NewReader(nil)
		entry, change, err := decodeEntry(r, 5, wire.LogEntry{Term: 2, Kind: kind, Data: data})
		if err != nil {
			return
		}
		if (change == nil) != (entry.Members == nil) {
			t.Fatalf("Raft's change is %v, and the members are %v", change, entry.Members)
		}
		again, _, err := decodeEntry(r, 5, wire.LogEntry{Data: entryData(entry.Time, entry.Payloads...)})
		if err != nil || again.Time != entry.Time || !slices.EqualFunc(again.Payloads, entry.Payloads, bytes.Equal) {
			t.Fatalf("%+v came back as %+v, error %v", entry, again, err)
		}
	})
}

func peerMessage(kind pb.MessageType, entries ...*pb.Entry) *pb.Message {
	return &pb.Message{Type: kind.Enum(), From: new(uint64(2)), To: new(uint64(1)), Term: new(uint64(3)), Index: new(uint64(4)), Entries: entries}
}

func TestMessagesThatRaftCannotTakeAreRefused(t *testing.T) {
	for name, change := range map[string]func(*pb.Message){
		"a proposal":                   func(m *pb.Message) { m.Type = pb.MsgProp.Enum() },
		"a local message":              func(m *pb.Message) { m.Type = pb.MsgStorageAppendResp.Enum() },
		"a negative type":              func(m *pb.Message) { m.Type = pb.MessageType(-1).Enum() },
		"no term":                      func(m *pb.Message) { m.Term = nil },
		"for another core":             func(m *pb.Message) { m.To = new(uint64(3)) },
		"from itself":                  func(m *pb.Message) { m.From = m.To },
		"from one of Raft's threads":   func(m *pb.Message) { m.From = new(raft.LocalAppendThread) },
		"entries out of place":         func(m *pb.Message) { m.Index = new(uint64(3)) },
		"a read without its context":   func(m *pb.Message) { m.Type, m.Entries = pb.MsgReadIndex.Enum(), nil },
		"a state that has no position": func(m *pb.Message) { m.Type = pb.MsgSnap.Enum() },
	} {
		m := peerMessage(pb.MsgApp, newEntry(5, 3, nil))
		_, err := decodeMessage(codec.NewReader(codec.Marshal((*message)(m))), 1)
		must(t, err)
		change(m)
		if _, err := decodeMessage(codec.NewReader(codec.Marshal((*message)(m))), 1); wire.CodeOf(err) != wire.CodeInvalid {
			t.Errorf("%s: error is %v", name, err)
		}
	}
}

func FuzzMessage(f *testing.F) {
	f.Add(codec.Marshal((*message)(peerMessage(pb.MsgApp, newEntry(5, 3, []byte("a"))))))
	f.Add(codec.Marshal((*message)(peerMessage(pb.MsgReadIndex, newEntry(0, 0, []byte("12345678"))))))
	f.Add(codec.Marshal((*message)(peerMessage(pb.MsgVote))))
	f.Fuzz(func(t *testing.T, body []byte) {
		m, err := decodeMessage(codec.NewReader(body), 1)
		if err != nil {
			return
		}
		if raft.IsLocalMsg(m.GetType()) || raft.IsLocalMsgTarget(m.GetFrom()) || m.GetType() == pb.MsgProp || m.GetTo() != 1 {
			t.Fatalf("took %v", m)
		}
		if again, err := decodeMessage(codec.NewReader(codec.Marshal((*message)(m))), 1); err != nil || !proto.Equal(m, again) {
			t.Fatalf("%v came back as %v, error %v", m, again, err)
		}
	})
}

// FuzzStoredLog loads a log whose meta and only entry are the input.
func FuzzStoredLog(f *testing.F) {
	l := logOf(f, vfs.NewMem(), 2, []byte("data"))
	f.Cleanup(func() { must(f, l.Close()) })
	stored, closer, err := l.db.Get(entryKey(2))
	must(f, err)
	f.Add(codec.Marshal(&l.meta), bytes.Clone(stored))
	must(f, closer.Close())
	f.Fuzz(func(t *testing.T, meta, entry []byte) {
		must(t, l.db.Set(metaKey, meta, pebble.NoSync))
		must(t, l.db.Set(entryKey(2), entry, pebble.NoSync))
		loaded := &Log{db: l.db, fs: l.fs}
		if loaded.load() != nil || loaded.lastIndex() == loaded.base.index {
			return
		}
		got, err := loaded.entries(2, 3, math.MaxUint64)
		if err != nil || len(got) != 1 || loaded.Bytes() != charge(got) {
			t.Fatalf("a log of %d bytes gave %v, error %v", loaded.Bytes(), got, err)
		}
	})
}
