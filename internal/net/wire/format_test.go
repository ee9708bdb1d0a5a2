package wire

import (
	"bytes"
	"encoding/hex"
	"testing"
	"time"

	"github.com/ramdur/ramdur/internal/data/cluster"
	"github.com/ramdur/ramdur/internal/data/codec"
	"github.com/ramdur/ramdur/internal/data/codec/codectest"
	"github.com/ramdur/ramdur/internal/data/kv"
)

var (
	node       = Node{Role: cluster.RoleVnode, Name: "v", Addr: "h:1"}
	keys       = kv.Range{Start: []byte("a"), End: []byte("b")}
	when       = When{Mode: Fresh, Version: 2, MaxStale: 3}
	nodeStatus = NodeStatus{
		Node: node, State: StateReady, Leader: "c", Version: 1, Index: 2, Partitions: 3, Whole: 4, Overflow: 5,
		OwnedKeys: 6, CachedKeys: 7, MemoryBytes: 8, MaxMemoryBytes: 9, DiskBytes: 10, LogBytes: 11,
		Reads: 12, Hits: 13, RemoteReads: 14, CoreReads: 15, Commits: 16, Aborts: 17,
	}
)

var job = Job{Txn: kv.Trial{Txn: kv.Txn{Snapshot: 1}}, Adds: []Add{{[]byte("k"), -1}}, Runs: [][]byte{{2}}, Now: 3}

const jobHex = "9495c41000000000000000000000000000000000019090909192c4016bcfffffffffffffffff91c4010203"

var samples = []codectest.Sample{
	{Value: &Empty{}, Hex: "90"},
	{Value: new(Number(300)), Hex: "91cd012c"},
	{Value: new(Blob("b")), Hex: "91c40162"},
	{Value: &Error{Code: CodeTooOld, Message: "old"}, Hex: "9203a36f6c64", Brief: true},
	{Value: &Error{Code: CodeDiskFull, Message: "d"}, Hex: "9305a1640b"},
	{Value: &job, Hex: jobHex, Closed: true},
	{Value: &LaneRequest{Key: []byte("k"), Jobs: []Job{job}}, Hex: "92c4016b91" + jobHex, Closed: true},
	{Value: &JobResult{Declined: true, Verdict: kv.Verdict{Version: 1}, Sum: 2, Replies: [][]byte{{3}}}, Hex: "94c3930001000291c40103"},
	{Value: &LaneReply{Results: []JobResult{{}}}, Hex: "919194c2930000000090"},
	{Value: &Vitals{Clock: 1, Room: RoomShort}, Hex: "920102"},
	{Value: &Reclaimed{Name: "c", BytesBefore: 1, BytesAfter: 2, Failure: "f"}, Hex: "94a1630102a166"},
	{Value: &Compaction{Cores: []Reclaimed{{Name: "c"}}}, Hex: "919194a1630000a0"},
	{Value: &ReadReply{Snapshot: 1, Time: 2}, Hex: "93019002"},
	{Value: &ScanReply{Snapshot: 1, Page: kv.Page{Rows: []kv.Row{}, Reached: []byte("k")}, Time: 2}, Hex: "940190c4016b02"},
	{Value: &Changes{Through: 1, Time: 2}, Hex: "950001009002"},
	{Value: &SharedResult{Result: kv.Result{Value: []byte("v"), Deadline: 1}}, Hex: "97c400c401760000909001"},
	{Value: &Topology{Version: 1, Nodes: []Node{}, Time: 2}, Hex: "93019002"},
	{Value: &LogBatch{First: 1, DiskFull: true}, Hex: "9500000190c3"},
	{Value: &ChangesRequest{After: 1, Prefixes: []string{"p"}}, Hex: "920191a170"},
	{Value: &Changes{After: 1, Through: 3, History: 4, Written: []Change{{2, []byte("k")}}}, Hex: "94010304919202c4016b", Brief: true},
	{
		Value: &SharedResult{Call: "c", Result: kv.Result{
			Value: []byte("v"), Interval: kv.Interval{From: 1, Until: 2},
			Reads: kv.ReadSet{Hashes: []uint64{3}, Ranges: []kv.Range{{Start: []byte("a"), End: []byte("b")}}},
		}},
		Hex: "96c40163c40176010291039192c40161c40162", Brief: true,
	},
	{
		Value: &Standing{
			Core: 1, Addr: "h:1", Footing: FootingMoved, Term: 2, Last: cluster.EntryID{Term: 3, Index: 4}, Committed: cluster.EntryID{Term: 5, Index: 6},
			Members: cluster.Membership{Cores: []cluster.Core{}}, Acquaintances: []string{"h:2"},
		},
		Hex: "9ac4100000000000000000000000000000000001a3683a310194920000900090029203049205069300009091a3683a32",
	},
	{Value: &node, Hex: "9302a176a3683a31"},
	{Value: &Hello{Cluster: cluster.ID{1, 15: 2}, Node: node, Reads: 1}, Hex: "93c410010000000000000000000000000000029302a176a3683a31a0"},
	{
		Value: &Hello{Cluster: cluster.ID{1, 15: 2}, Node: node, Reads: 2, Lineage: cluster.Lineage{Generation: 3, Tag: 4}, Origin: cluster.ID{5}},
		Hex:   "96c410010000000000000000000000000000029302a176a3683a31a002920304c41005000000000000000000000000000000",
	},
	{
		Value: &NodeStatus{Node: node, State: StateReady, Release: "r", ReadsFormat: 2, CertificateEnds: 3, FreeDiskBytes: 4, Room: RoomLow},
		Hex:   "dc00199302a176a3683a31a57265616479a00000000000000000000000000000000000a17202030401",
	},
	{
		Value: &Status{Nodes: []NodeStatus{}, Settings: cluster.Settings{History: time.Second, WindowBytes: 4096, Partitions: 4}, Format: 2, DiskFull: true},
		Hex:   "97c41000000000000000000000000000000000a00094ce3b9aca00cd100004909002c3",
	},
	{Value: &ReadRequest{When: when, Keys: [][]byte{[]byte("a"), {0}}}, Hex: "9401020392c40161c40100"},
	{
		Value: &ReadReply{Snapshot: 5, Items: []kv.Item{
			{Presence: kv.Present, Value: []byte{}, From: 1, Until: 6, Newest: true, Deadline: 7},
			{Presence: kv.Absent, From: 2, Until: 5},
		}},
		Hex: "9205929601c4000106c3079602c4000205c200", Brief: true,
	},
	{Value: &ScanRequest{When: when, Scan: kv.Scan{Range: keys, Reverse: true, Limit: 4}}, Hex: "9701020392c40161c40162c3c204"},
	{
		Value: &ScanReply{Snapshot: 5, Page: kv.Page{Rows: []kv.Row{{Key: []byte("a"), Value: []byte("1"), Version: 2, Deadline: 3}}, Reached: []byte("b")}},
		Hex:   "93059194c40161c401310203c40162", Brief: true,
	},
	{Value: &WatchRequest{Range: keys, After: 3}, Hex: "9292c40161c4016203"},
	{
		Value: &WatchBatch{Through: 9, Commits: []Commit{{Version: 8, Writes: []kv.Write{{Key: []byte("a"), Value: []byte("1"), Deadline: 3}}}}},
		Hex:   "92099192089195c40161c40131c20003",
	},
	{Value: &LogBatch{Leader: 1, Term: 4, First: 5, Entries: []LogEntry{{Term: 3, Kind: 2, Data: []byte("d")}}}, Hex: "9401040591930302c40164", Brief: true},
	{Value: &LoadRequest{Snapshot: 1, Partitions: []int{2, 4095}}, Hex: "92019202cd0fff"},
	{Value: &MemberRequest{Action: MemberJoin, Name: "c", Addr: "h:1", Disk: 5, ID: 6}, Hex: "9504a163a3683a310506"},
	{
		Value: &Roster{Members: cluster.Membership{Epoch: 3, LastID: 2, Cores: []cluster.Core{{ID: 1, Name: "c"}}}, Leader: 1},
		Hex:   "92930302919501a163a0c20001",
	},
	{Value: &BackupRequest{Stale: true, Range: keys}, Hex: "92c392c40161c40162"},
	{Value: &DigestRequest{Check: 1, Node: "v"}, Hex: "9201a176"},
	{
		Value: &Digest{Done: true, Version: 1, Window: 2, Config: 3, Partitions: []PartitionDigest{{4, 5, 6}}, Cached: 7, CachedWrong: 8},
		Hex:   "97c301020391930405060708",
	},
	{Value: &Topology{Version: 1, Nodes: []Node{node}}, Hex: "9201919302a176a3683a31", Brief: true},
	{Value: &nodeStatus, Hex: "dc00149302a176a3683a31a57265616479a1630102030405060708090a0b0c0d0e0f1011"},
	{
		Value: &Status{
			Cluster: cluster.ID{1, 15: 2}, Leader: "c", Version: 3, Nodes: []NodeStatus{nodeStatus},
			Settings: cluster.Settings{History: time.Second, WindowBytes: 4096, Partitions: 4},
		},
		Hex: "95c41001000000000000000000000000000002a1630394ce3b9aca00cd1000049091dc00149302a176a3683a31a57265616479a1630102030405060708090a0b0c0d0e0f1011",
	},
}

func TestFormats(t *testing.T) { codectest.Check(t, samples) }

func FuzzDecode(f *testing.F) { codectest.Fuzz(f, samples) }

func TestFrameFormat(t *testing.T) {
	w := codec.NewWriter([]byte{0xee})
	AppendFrame(w, OpCommit, 0x01020304, Number(5))
	if got, want := hex.EncodeToString(w.Buf), "ee"+"00000002"+"01"+"11"+"01020304"+"9105"; got != want {
		t.Errorf("the frame is %s, want %s", got, want)
	}
	if got, want := ParseHeader(w.Buf[1:]), (Header{Length: 2, Format: 1, Op: OpCommit, ID: 0x01020304}); got != want {
		t.Errorf("the header is %+v, want %+v", got, want)
	}
}

func checkRun[T ~uint8](t *testing.T, first T, run ...T) {
	t.Helper()
	for i, got := range run {
		if want := first + T(i); got != want {
			t.Errorf("%T %d has become %d", got, want, got)
		}
	}
}

func TestNumbersOnTheWireAreFixed(t *testing.T) {
	checkRun(t, 1, OpHello, OpReply, OpError, OpChunk)
	checkRun(t, 16, OpRead, OpCommit, OpTopology, OpStatus, OpVerify, OpDigest, OpMember, OpBackup, OpNodeStatus, OpPing, OpScan, OpWatch,
		OpExport, OpChanges, OpGetResult, OpPutResult, OpUpgrade, OpStanding)
	checkRun(t, 64, OpFetch, OpPropose, OpReadIndex, OpRaft, OpFollow, OpState, OpLoad, OpTransfer, OpGossipPacket, OpGossipStream, OpClock)
	checkRun(t, 1, CodeInvalid, CodeTooLarge, CodeTooOld, CodeUnavailable, CodeOverloaded, CodeUnknown, CodeWrongCluster, CodeFormat, CodeRefused, CodeDenied)
	checkRun(t, 0, MemberList, MemberAdd, MemberRemove, MemberLead, MemberJoin)
	checkRun(t, 0, AtSnapshot, Fresh)
}

// These are used after their frame's buffer has been given to the next one.
func TestDecodedCopiesOutliveTheirInput(t *testing.T) {
	for _, s := range samples {
		var into codectest.Message
		switch s.Value.(type) {
		case *ReadReply:
			s.Value, into = &ReadReply{Items: []kv.Item{{Presence: kv.Present, Value: []byte("v")}}}, new(ReadReply)
		case *ScanRequest:
			into = new(ScanRequest)
		case *ScanReply:
			into = new(ScanReply)
		case *WatchRequest:
			into = new(WatchRequest)
		case *WatchBatch:
			into = new(WatchBatch)
		default:
			continue
		}
		input := codec.Marshal(s.Value)
		err := codec.Unmarshal(input, into)
		if clear(input); err != nil || !bytes.Equal(codec.Marshal(into), codec.Marshal(s.Value)) {
			t.Errorf("%T became %+v, %v", into, into, err)
		}
	}
}
