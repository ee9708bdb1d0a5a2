package broadcast

import (
	"bytes"
	"errors"
	"math"
	"slices"
	"strings"
	"testing"

	"github.com/cockroachdb/pebble/v2/vfs"
	"go.etcd.io/raft/v3"
	pb "go.etcd.io/raft/v3/raftpb"
	"google.golang.org/protobuf/proto"

	"github.com/ramdur/ramdur/internal/data/cluster"
	"github.com/ramdur/ramdur/internal/data/codec"
	"github.com/ramdur/ramdur/internal/data/kv"
	"github.com/ramdur/ramdur/internal/net/wire"
	"github.com/ramdur/ramdur/internal/sys/disk"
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

// stored is a record as it is.
type stored []byte

func (s stored) Encode(w *codec.Writer) { w.Raw(s) }

// FuzzStoredLog loads a log whose only entry and summary are the input.
func FuzzStoredLog(f *testing.F) {
	f.Add(codec.Marshal(entryRecord{newEntry(2, 2, []byte("data"))}), codec.Marshal(&summary{logMeta{term: 2, base: mark{1, 1}}, 2}))
	f.Fuzz(func(t *testing.T, entry, after []byte) {
		fs := vfs.NewMem()
		l := logOf(t, fs, 1, nil)
		_, err := l.store.(*journalStore).journal.Append(stored(entry), stored(after))
		must(t, errors.Join(err, l.Close()))
		if l, err = openLog(fs, disk.Inspect, mark{1, 1}); err != nil || l.lastIndex() == l.base.index {
			if err != nil && !errors.Is(err, disk.ErrCorrupt) {
				t.Fatal(err)
			}
			return
		}
		got, err := l.entries(l.base.index+1, l.lastIndex()+1, math.MaxUint64)
		if err != nil || len(got) != 1 || l.Bytes() != charge(got) {
			t.Fatalf("a log of %d bytes gave %v, error %v", l.Bytes(), got, err)
		}
	})
}
