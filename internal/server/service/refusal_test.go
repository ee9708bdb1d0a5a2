package service_test

import (
	"bytes"
	"fmt"
	"math"
	"slices"
	"strings"
	"testing"

	"github.com/ramdur/ramdur/client"
	"github.com/ramdur/ramdur/internal/data/cluster"
	"github.com/ramdur/ramdur/internal/data/codec"
	"github.com/ramdur/ramdur/internal/data/kv"
	"github.com/ramdur/ramdur/internal/data/units"
	"github.com/ramdur/ramdur/internal/net/wire"
	"github.com/ramdur/ramdur/internal/rig/local"
	"github.com/ramdur/ramdur/internal/rig/testcluster"
	"github.com/ramdur/ramdur/internal/server/replica"
)

// txn starts with a valid write, which must not be applied if the rest is refused.
func txn(writes ...kv.Write) *kv.Txn {
	return &kv.Txn{ID: kv.TxnID{1}, Writes: append([]kv.Write{write("a", 1)}, writes...)}
}

func TestBadInputIsRefusedAndChangesNothing(t *testing.T) {
	c := testcluster.Start(t, local.Config{Cores: 1, Vnodes: 1})
	for _, name := range c.Running() {
		for kind, send := range map[string]func(*testing.T, string){
			"greetings": badGreetings, "frames": badFrames, "requests": badRequests, "cut short": bodiesCutShort, "for nodes": requestsForNodes,
		} {
			t.Run(name+"/"+kind, func(t *testing.T) { send(t, c.Addr(name)) })
		}
	}
	// Only these commits have been given a version.
	for i, name := range c.Running() {
		tx, err := c.Dial(name).Begin(testcluster.Context(t), client.Strict())
		must(t, err)
		for row, err := range tx.Scan(client.Range{End: "b"}) {
			t.Errorf("%s has %q (%v)", name, row.Key, err)
		}
		must(t, tx.Put(name, nil))
		if must(t, tx.Commit()); tx.Version() != uint64(i+1) {
			t.Errorf("commit %d has version %d", i+1, tx.Version())
		}
	}
	c.Verify()
}

// fatalInput is input after which the node says why, and hangs up.
type fatalInput struct {
	raw  []byte
	code wire.Code
	says string
}

func (in fatalInput) check(s socket) {
	s.send(in.raw)
	must(s.t, s.CloseWrite())
	wantRefusal(s.t, s.receive(wire.Empty{}), in.code, in.says)
	s.wantHangUp()
}

func inFormat(format byte, raw []byte) []byte {
	raw[4] = format
	return raw
}

func badGreetings(t *testing.T, addr string) {
	commit := frame(wire.OpCommit, 1, txn())
	for name, input := range map[string]fatalInput{
		"HTTP":          {[]byte("GET / HTTP/1.1\r\n\r\n"), wire.CodeFormat, "the peer is not RAM-DUR"},
		"newer":         {inFormat(2, frame(wire.OpHello, 0, &wire.Hello{})), wire.CodeFormat, "protocol version 2 where 1 is needed"},
		"other cluster": {append(frame(wire.OpHello, 0, &wire.Hello{Cluster: cluster.ID{7}}), commit...), wire.CodeWrongCluster, "wrong cluster identity"},
		"none":          {commit, wire.CodeInvalid, "must start with a greeting"},
		"malformed":     {append(frame(wire.OpHello, 0, wire.Number(1)), commit...), wire.CodeInvalid, "greeting: malformed"},
		"oversized":     {header(wire.OpHello, 5*units.KiB), wire.CodeTooLarge, "the limit is 4 KiB"},
		"truncated":     {header(wire.OpHello, 20), wire.CodeInvalid, "ended after 0 of 20 bytes"},
	} {
		t.Run(name, func(t *testing.T) { input.check(connect(t, addr)) })
	}
}

func badFrames(t *testing.T, addr string) {
	commit, large := frame(wire.OpCommit, 1, txn()), frame(wire.OpCommit, 1, txn(write("b", units.MiB)))
	for name, input := range map[string]fatalInput{
		"newer":               {inFormat(2, bytes.Clone(commit)), wire.CodeFormat, "protocol version 2"},
		"just oversized":      {append(header(wire.OpCommit, wire.MaxBodyBytes+1), commit...), wire.CodeTooLarge, "the limit is 24 MiB"},
		"longest claim":       {header(wire.OpCommit, math.MaxUint32), wire.CodeTooLarge, "the limit is 24 MiB"},
		"cut in the header":   {commit[:7], wire.CodeInvalid, "ended after 7 bytes of a header"},
		"cut in the body":     {commit[:len(commit)-1], wire.CodeInvalid, "truncated frame"},
		"cut in a large body": {large[:len(large)-1], wire.CodeInvalid, "truncated frame"},
	} {
		t.Run(name, func(t *testing.T) {
			s, _ := greet(t, addr, wire.Hello{})
			input.check(s)
		})
	}
}

// One connection takes all of these, and still serves afterwards.
func badRequests(t *testing.T, addr string) {
	long := strings.Repeat("k", kv.MaxKeyBytes+1)
	var crowd []kv.Write
	for i := range kv.MaxTxnKeys {
		crowd = append(crowd, write(fmt.Sprintf("k%06d", i), 0))
	}
	with := func(change func(*kv.Txn)) *kv.Txn {
		changed := txn()
		change(changed)
		return changed
	}
	valid := codec.Marshal(txn())
	const most = kv.MaxValueBytes
	s, _ := greet(t, addr, wire.Hello{})
	for name, test := range map[string]struct {
		op   wire.Op
		body codec.Encodable
		code wire.Code
		says string
	}{
		"long key":          {wire.OpCommit, txn(write(long, 0)), wire.CodeTooLarge, "key is 4097 bytes; the limit is 4 KiB"},
		"large value":       {wire.OpCommit, txn(write("b", most+1)), wire.CodeTooLarge, "value is 4194305 bytes; the limit is 4 MiB"},
		"large transaction": {wire.OpCommit, txn(write("b", most), write("c", most), write("d", most), write("e", most-5)), wire.CodeTooLarge, "transaction is 16777217 bytes; the limit is 16 MiB"},
		"many writes":       {wire.OpCommit, txn(crowd...), wire.CodeTooLarge, "100001 keys; the limit is 100000"},
		"many reads":        {wire.OpCommit, with(func(t *kv.Txn) { t.Reads = make([]uint64, kv.MaxTxnKeys+1) }), wire.CodeTooLarge, "100001 keys"},
		"empty key":         {wire.OpCommit, txn(write("", 0)), wire.CodeInvalid, "key is empty"},
		"key twice":         {wire.OpCommit, txn(write("a", 2)), wire.CodeInvalid, "ascending key order"},
		"no writes":         {wire.OpCommit, &kv.Txn{}, wire.CodeInvalid, "without writes"},
		"delete with value": {wire.OpCommit, txn(kv.Write{Key: []byte("b"), Value: []byte("v"), Delete: true}), wire.CodeInvalid, "a delete with a value"},
		"endless TTL":       {wire.OpCommit, txn(kv.Write{Key: []byte("b"), TTL: math.MaxInt64}), wire.CodeInvalid, "TTL that is too long"},
		"ranges overlap":    {wire.OpCommit, with(func(t *kv.Txn) { t.Ranges = make([]kv.Range, 2) }), wire.CodeInvalid, "ascending and disjoint"},
		"trailing bytes":    {wire.OpCommit, encoded(append(slices.Clip(valid), 0)), wire.CodeInvalid, "1 bytes after the end"},
		"unknown field":     {wire.OpCommit, encoded(slices.Concat([]byte{valid[0] + 3}, valid[1:], []byte{0x90, 1, 0})), wire.CodeInvalid, "this release does not have"},
		"not MessagePack":   {wire.OpCommit, encoded{0xc1}, wire.CodeInvalid, "malformed"},
		"claimed length":    {wire.OpCommit, encoded{0xdd, 0x7f, 0xff, 0xff, 0xff}, wire.CodeInvalid, "with 0 bytes left"},
		"read of long key":  {wire.OpRead, read("a", long), wire.CodeTooLarge, "the limit is 4 KiB"},
		"read of empty key": {wire.OpRead, read(""), wire.CodeInvalid, "key is empty"},
		"read of many keys": {wire.OpRead, read(slices.Repeat([]string{"a"}, wire.MaxReadKeys+1)...), wire.CodeInvalid, "the limit is 512"},
		"unknown read mode": {wire.OpRead, &wire.ReadRequest{When: wire.When{Mode: 9}}, wire.CodeInvalid, "the number 9"},
		"scan of no rows":   {wire.OpScan, &wire.ScanRequest{}, wire.CodeInvalid, "a page of no rows"},
		"scan of many rows": {wire.OpScan, &wire.ScanRequest{Scan: kv.Scan{Limit: wire.MaxScanRows + 1}}, wire.CodeInvalid, "the limit is 4096"},
		"long bound":        {wire.OpWatch, &wire.WatchRequest{Range: kv.Range{End: []byte(long + "k")}}, wire.CodeTooLarge, "the limit is 4 KiB"},
		"watch from future": {wire.OpWatch, &wire.WatchRequest{After: math.MaxUint64}, wire.CodeInvalid, "the newest is 0"},
		"unknown action":    {wire.OpMember, &wire.MemberRequest{Action: 99}, wire.CodeInvalid, "the number 99"},
		"unknown request":   {63, wire.Empty{}, wire.CodeRefused, "does not serve request 63"},
		"answer":            {wire.OpReply, wire.Empty{}, wire.CodeRefused, "does not serve request 2"},
	} {
		t.Run(name, func(t *testing.T) {
			wantRefusal(t, socket{s.TCPConn, t}.call(test.op, test.body, wire.Empty{}), test.code, test.says)
		})
	}
	var reply wire.ReadReply
	if must(t, s.call(wire.OpRead, read("a"), &reply)); len(reply.Items) != 1 || reply.Items[0].Presence != kv.Absent {
		t.Errorf("a good read after the bad ones gives %+v", reply)
	}
}

func bodiesCutShort(t *testing.T, addr string) {
	s, _ := greet(t, addr, wire.Hello{})
	keys := kv.Range{Start: []byte("a"), End: []byte("b")}
	for op, request := range map[wire.Op]codec.Encodable{
		wire.OpCommit: &kv.Txn{Reads: []uint64{1 << 60}, Writes: txn(write("b", 2)).Writes, Ranges: []kv.Range{keys}},
		wire.OpRead:   read("a", "b"),
		wire.OpScan:   &wire.ScanRequest{Scan: kv.Scan{Range: keys, Limit: 1}},
		wire.OpWatch:  &wire.WatchRequest{Range: keys},
		wire.OpDigest: &wire.DigestRequest{Node: "core1"},
		wire.OpMember: &wire.MemberRequest{Action: wire.MemberRemove, Name: "core1"},
	} {
		body := codec.Marshal(request)
		for size := range body {
			wantRefusal(t, s.call(op, encoded(body[:size]), wire.Empty{}), wire.CodeInvalid, "malformed data")
		}
	}
}

func requestsForNodes(t *testing.T, addr string) {
	_, node := greet(t, addr, wire.Hello{})
	proposal := wire.Blob(replica.TxnPayload(codec.Marshal(txn())))
	// Neither the cluster's identity nor a node's role is enough alone.
	for _, self := range []wire.Hello{{}, {Cluster: node.Cluster}, {Node: wire.Node{Role: cluster.RoleCore, Name: "core2"}}} {
		s, _ := greet(t, addr, self)
		for op := int(wire.OpFetch); op <= math.MaxUint8; op++ {
			wantRefusal(t, s.call(wire.Op(op), proposal, wire.Empty{}), wire.CodeRefused, "for nodes of this cluster only")
		}
	}
}
